"""Normal scores of ranks, plain and folded about the median, from one sort."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri


@lru_cache(maxsize=4)
def _score_table(size: int) -> np.ndarray:
    """Blom's scores for the ranks 1, 1.5, 2, ..., size. Ties produce the halves."""
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def sort(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(order, sorted values) of a float64 vector.

    Sorting numbers is several times faster than `argsort`, so each value's index rides in its
    lowest bits. Values so close that those bits decide are put in order afterwards.
    """
    low = (1 << (len(values) - 1).bit_length()) - 1
    keys = values.view(np.int64) & ~low
    keys |= np.arange(len(values))
    keys.view(np.float64).sort()
    keys &= low
    ordered = values.take(keys)
    if (ordered[1:] < ordered[:-1]).any():
        repair = ordered.argsort(kind="stable")  # near linear on nearly sorted input
        return keys.take(repair), ordered.take(repair)
    return keys, ordered


def scores(order: np.ndarray, ordered: np.ndarray, out: np.ndarray) -> None:
    """Write each value's normal score at its original place. Ties share their mean rank."""
    table = _score_table(len(order))
    tied = np.flatnonzero(ordered[1:] == ordered[:-1])
    if not len(tied):
        out[order] = table[::2]
        return
    # A run of ties from place a to place b has the mean rank at entry a + b of the table.
    ends = np.flatnonzero(np.diff(tied) > 1)
    first = tied[np.concatenate(([0], ends + 1))]
    last = tied[np.concatenate((ends, [-1]))] + 1
    shared = table.take(first + last)
    by_place = table[::2].copy()
    by_place[tied] = np.repeat(shared, last - first)
    by_place[last] = shared
    out[order] = by_place


def fold(order: np.ndarray, ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`sort` of the distances from the median. They form two sorted runs, which only merge."""
    half = len(order) // 2
    distances = np.abs(ordered - (ordered[half - 1] + ordered[half]) / 2)
    order, distances = (np.concatenate([x[half - 1 :: -1], x[half:]]) for x in (order, distances))
    merged = distances.argsort(kind="stable")
    return order.take(merged), distances.take(merged)


def quantile(ordered: np.ndarray, probability: float) -> float:
    place = (len(ordered) - 1) * probability
    below = int(place)
    return ordered[below] + (place - below) * (ordered[below + 1] - ordered[below])
