"""Simultaneous bands for the ECDF of uniform ranks (Säilynoja, Bürkner and Vehtari, 2022)."""

from functools import cache

import numpy as np
from scipy import special


def cumulative_counts(ranks: np.ndarray, levels: int) -> np.ndarray:
    """How many ranks are ≤ 0, 1, ..., levels − 2. All are ≤ levels − 1."""
    return np.bincount(ranks, minlength=levels).cumsum()[:-1]


def p_value(ranks: np.ndarray, levels: int) -> float:
    """The chance that uniform ranks stray as far, at any point of their ECDF, as these do."""
    tails = _tails(len(ranks), levels)
    smallest = tails[np.arange(levels - 1), cumulative_counts(ranks, levels)].min()
    return max(0.0, 1 - _coverage(tails > smallest))


def band(count: int, levels: int, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest cumulative counts at each point that keep `p_value` above alpha."""
    tails = _tails(count, levels)
    candidates = np.unique(tails)
    low, high = 0, len(candidates) - 1
    while low < high:
        middle = (low + high) // 2
        if 1 - _coverage(tails > candidates[middle]) > alpha:
            high = middle
        else:
            low = middle + 1
    inside = tails >= candidates[low]
    return inside.argmax(axis=1), count - inside[:, ::-1].argmax(axis=1)


@cache
def _tails(count: int, levels: int) -> np.ndarray:
    """[point, cumulative count] -> the smaller of its two binomial tail probabilities."""
    below, chance = np.arange(count + 1), np.arange(1, levels)[:, None] / levels
    lower = special.bdtr(below, count, chance)
    return np.minimum(lower, lower[::-1, ::-1])


def _coverage(inside: np.ndarray) -> float:
    """The chance that the cumulative count is in `inside[point]` at every point.

    Multinomial counts are independent Poisson counts given their sum, so a step is a convolution.
    """
    levels, count = inside.shape[0] + 1, inside.shape[1] - 1
    step, total = (_poisson(np.arange(count + 1), mean) for mean in (count / levels, count))
    law = step
    for allowed in inside:
        law = np.convolve(law * allowed, step[: np.flatnonzero(step)[-1] + 1])[: count + 1]
    return float(law[count] / total[count])


def _poisson(values: np.ndarray, mean: float) -> np.ndarray:
    return np.exp(values * np.log(mean) - mean - special.gammaln(values + 1))
