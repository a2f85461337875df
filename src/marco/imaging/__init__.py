"""Blind deblurring of a user's own image, with error bars."""

from marco.imaging._deblur import deblur

__all__ = ["deblur"]
