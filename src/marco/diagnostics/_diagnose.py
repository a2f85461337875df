"""`diagnose`: variables in blocks, blocks on all cores."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from marco.diagnostics import _ranks
from marco.diagnostics._mixing import centre, effective_size
from marco.diagnostics._reading import pick_variables
from marco.runtime._runtime import usable_cores

READ_BYTES = 2**28  # of draws in memory at a time
TASK_VARIABLES = 16  # neighbours in a draw share a cache line, so they are gathered together
WORK_VALUES = 2**17  # of draws worked on at a time, to stay in cache
TAILS = (0.05, 0.95)
FEWEST_DRAWS = 4
WORST = (np.inf, 0.0, 0.0, np.inf)

Statistics = Callable[[np.ndarray], np.ndarray]  # finite [variable, chain, draw] -> a row for each


class Diagnostics(NamedTuple):
    """Each field has the shape of one draw."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    mcse_mean: np.ndarray


def diagnose(draws: Any) -> Diagnostics:
    """Rank-normalised split R-hat, bulk ESS, tail ESS (5% and 95%) and the mean's MCSE.

    The values are ArviZ's, with two exceptions. A variable that is constant within every chain,
    has a draw that is not finite, or has fewer than four draws gets R-hat and MCSE of infinity
    and ESS of zero. And a single chain gets the R-hat of its two halves.

    Args:
        draws: An array [chain, draw, ...]. A read-only memory map is read in blocks.

    Returns:
        A named tuple of `rhat`, `ess_bulk`, `ess_tail` and `mcse_mean`, each shaped as one draw.
    """
    draws = np.asarray(draws)
    if draws.dtype.kind not in "biuf":
        raise TypeError(
            f"`draws` must hold real numbers, but holds {draws.dtype}. Pass one variable, such as "
            '`result.posterior["y"]`.'
        )
    if draws.ndim < 2 or 0 in draws.shape[:2]:
        raise ValueError(
            f"`draws` must have the axes [chain, draw, ...], but has shape {draws.shape}. For a "
            "single chain, pass `draws[None]`."
        )
    return _in_blocks(draws, _statistics)


def rhat_alone(draws: np.ndarray) -> np.ndarray:
    """`diagnose(draws).rhat`, in half the time."""
    return _in_blocks(draws, _rhat).rhat


def _in_blocks(draws: np.ndarray, statistics: Statistics) -> Diagnostics:
    chains, length = draws.shape[:2]
    count = math.prod(draws.shape[2:])
    results = np.tile(WORST, (count, 1))
    if length >= FEWEST_DRAWS:
        per_read = max(READ_BYTES // (chains * length * draws.itemsize), 1)
        with ThreadPoolExecutor(usable_cores()) as pool:
            for start in range(0, count, per_read):
                which = slice(start, start + per_read)
                _diagnose_block(pool, statistics, pick_variables(draws, which), results[which])
    return Diagnostics(*(column.reshape(draws.shape[2:]) for column in results.T.copy()))


def _diagnose_block(
    pool: ThreadPoolExecutor, statistics: Statistics, block: np.ndarray, results: np.ndarray
) -> None:
    together = max(WORK_VALUES // math.prod(block.shape[:2]), 1)
    per_task = max(TASK_VARIABLES, together)

    def task(start: int) -> None:
        gathered = np.ascontiguousarray(block[..., start : start + per_task])
        for first in range(0, gathered.shape[2], together):
            values = np.moveaxis(gathered[..., first : first + together], 2, 0)
            values = values.astype(np.float64, order="C")
            lowest, highest = values.min(axis=2), values.max(axis=2)
            finite = (np.isfinite(lowest) & np.isfinite(highest)).all(axis=1)
            usable = np.flatnonzero(finite & (lowest < highest).any(axis=1))
            if len(usable):
                chosen = values if len(usable) == len(values) else values[usable]
                results[start + first + usable] = statistics(chosen)

    list(pool.map(task, range(0, block.shape[2], per_task)))


def _halves(values: np.ndarray) -> np.ndarray:
    """Each variable's draws in a row, without the middle one of a chain of odd length."""
    count, _, length = values.shape
    return (np.delete(values, length // 2, axis=2) if length % 2 else values).reshape(count, -1)


def _score(draws: np.ndarray, plain: np.ndarray, folded: np.ndarray) -> np.ndarray:
    """Write both kinds of normal scores, and return the draws in order."""
    order, ordered = _ranks.sort(draws)
    _ranks.scores(order, ordered, plain)
    _ranks.scores(*_ranks.fold(order, ordered), folded)
    return ordered


def _rhat(values: np.ndarray) -> np.ndarray:
    split = _halves(values)
    series = np.empty((2, *split.shape))
    for rows in zip(split, *series, strict=True):
        _score(*rows)
    both = centre(series.reshape(-1, 2 * values.shape[1], values.shape[2] // 2)).rhat()
    rhat = np.fmax(*both.reshape(2, -1))
    return np.where(np.isnan(rhat), np.inf, rhat)[:, None]


def _statistics(values: np.ndarray) -> np.ndarray:
    count, chains, length = values.shape
    half = length // 2
    whole, split = values.reshape(count, -1), _halves(values)
    # Per variable: its scores, both tail indicators and itself; then the folded scores.
    series = np.empty((5, *split.shape))
    scales = np.empty(count)
    for i in range(count):
        ordered = _score(split[i], series[0, i], series[4, i])
        ordered = np.sort(whole[i]) if length % 2 else ordered
        for row, probability in enumerate(TAILS, start=1):
            series[row, i] = split[i] <= _ranks.quantile(ordered, probability)
        scales[i] = ordered[-1] - ordered[0]  # so that squares neither overflow nor vanish
        np.subtract(split[i], ordered[len(ordered) // 2], out=series[3, i])
        series[3, i] /= scales[i]

    mixing, folded = (part.reshape(-1, 2 * chains, half) for part in (series[:4], series[4]))
    spread = centre(mixing)
    bulk, low, high, plain = effective_size(mixing, spread).reshape(4, count)
    rhat = np.fmax(spread.rhat()[:count], centre(folded).rhat())
    if length % 2:
        variance = ((whole - whole[:, :1]) / scales[:, None]).var(axis=1, ddof=1)
    else:
        between = spread.between[-count:] * (1 - 1 / (2 * chains))
        variance = (spread.squares[-count:] + between) / (1 - 1 / whole.shape[1])
    results = np.column_stack(
        [rhat, bulk, np.minimum(low, high), scales * (variance / plain) ** 0.5]
    )
    results[np.isnan(rhat)] = WORST  # only the middle draws differ, and splitting drops them
    return results
