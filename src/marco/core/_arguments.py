"""Checks of arguments, and the words of their errors."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

_SIGNATURES = {
    "log_marginal": "y -> log p(y)",
    "sample_conditional": "(key, y) -> x",
    "init": "key -> y",
    "log_joint": "(x, y) -> log p(x, y)",
    "log_surrogate": "y -> a cheap guess at log p(y)",
}


def check_functions(**functions: Any) -> None:
    for name, value in functions.items():
        if not callable(value):
            raise TypeError(
                f"`{name}` is a {type(value).__name__}, which cannot be called. "
                f"Pass a function {_SIGNATURES[name]}."
            )


def whole(name: str, value: Any, least: int, bits: int = 63) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, but is {value!r}.")
    if not least <= int(value) < 2**bits:
        raise ValueError(f"`{name}` must be at least {least} and below 2**{bits}, but is {value}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be a number, but is {value!r}.")
    if not 0 < value < np.inf:
        raise ValueError(f"`{name}` must be positive and finite, but is {value}.")
    return float(value)


def listed(names: Iterable[str]) -> str:
    *rest, last = (repr(name) for name in sorted(names))
    return f"{', '.join(rest)} and {last}" if rest else last
