"""Copying the workflow into a user's folder."""

from marco_paper.cli._layout import FORMAT_VERSION, lay_out

__all__ = ["FORMAT_VERSION", "lay_out"]
