"""Warnings, reported at the user's own line."""

import contextlib
import sys
import warnings
from pathlib import Path

RHAT_LIMIT = 1.01
_OURS = (str(Path(__file__).parents[1] / "_")[:-1], contextlib.__file__)


class ConvergenceWarning(UserWarning):
    """The draws may not follow the posterior."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
