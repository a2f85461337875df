"""The paper's two models."""

from marco.models._blur import blur
from marco.models._deblurring import deblurring
from marco.models._funnel import funnel

__all__ = ["blur", "deblurring", "funnel"]
