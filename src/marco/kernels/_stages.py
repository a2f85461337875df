"""The two stages of delayed acceptance (Christen and Fox, 2005), for NumPy's arrays or JAX's.

A Metropolis walk on a surrogate is reversible under it, so one test at the walk's end makes the
chain exact whatever the surrogate is (Liu, 2001). One stride on a flat surrogate is a plain step.
A position is [coordinate] or [coordinate, chain].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Walk(NamedTuple):
    end: Any
    moved: Any
    rise: Any  # of the surrogate
    acceptance: Any  # of its strides, on average


def _in_turn(first: int, last: int, step: Callable[[int, Any], Any], state: Any) -> Any:
    for number in range(first, last):
        state = step(number, state)
    return state


def first_stage(
    surrogate: Callable[[Any], Any],
    propose: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    at_start: Any,
    strides: Any,
    xp: Any = np,
    loop: Callable[..., Any] = _in_turn,
) -> Walk:
    """`propose(stride, position)` gives a symmetric proposal, and a uniform variate to test it."""

    def stride(number: Any, state: tuple) -> tuple:
        position, value, rates = state
        proposal, uniform = propose(number, position)
        found = surrogate(proposal)
        # No walk can come back to where the surrogate is zero, so none may leave it.
        rate = _rate(xp.isfinite(value), found - value, xp)
        taken = uniform < rate
        return xp.where(taken, proposal, position), xp.where(taken, found, value), rates + rate

    end, at_end, rates = loop(0, strides, stride, (start, at_start, xp.zeros_like(at_start)))
    return Walk(end, (end != start).any(axis=0), at_end - at_start, rates / strides)


def second_stage(walk: Walk, rise: Any, xp: Any = np) -> Any:
    """The probability of accepting the walk's end, where the true log density rises by `rise`."""
    return _rate(walk.moved, rise - walk.rise, xp)


def _rate(possible: Any, log_ratio: Any, xp: Any) -> Any:
    return xp.where(possible & ~xp.isnan(log_ratio), xp.exp(xp.minimum(log_ratio, 0)), 0)
