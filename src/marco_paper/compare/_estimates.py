"""What is compared: exact values, and sampled ones with their Monte Carlo errors."""

import math
from typing import Any, NamedTuple

import numpy as np

import marco
from marco_paper.samplers import RHAT_LIMIT

_EFFECTIVE_IN_A_BATCH, _MOST_BATCHES = 20, 50  # the latter for each chain
# An MCSE from autocorrelations has about one degree of freedom for this many effective draws.
_EFFECTIVE_FOR_A_DEGREE = 8


class Estimate(NamedTuple):
    value: Any
    error: Any = None  # its standard error. None if it is exact.
    freedom: Any = math.inf  # of that error
    # Whether it describes the chains themselves, and not a posterior that they have reached.
    # It is then compared only between runs of the same lengths.
    of_the_chains: bool = False


def _batch_means(values: np.ndarray, batches: int) -> Estimate:
    """Of values [chain, draw, ...], from so many batches of each chain."""
    chains, length = values.shape[0], values.shape[1] // batches
    means = values[:, : batches * length].reshape(chains * batches, length, -1).mean(1, float)
    return Estimate(means.mean(0), means.std(0, ddof=1) / math.sqrt(len(means)), len(means) - 1)


def moments(draws: np.ndarray) -> dict[str, Estimate]:
    """The mean and the variance, of draws [chain, draw, ...].

    A chain that mixes slowly is a single batch. Chains are independent even if they do not
    converge, so the errors then still hold, for another run of the same lengths.
    """
    found = {}
    for name, values in {"mean": draws, "variance": (draws - draws.mean((0, 1))) ** 2}.items():
        mixing = marco.diagnose(values)
        batches = mixing.ess_bulk.min() / (len(draws) * _EFFECTIVE_IN_A_BATCH)
        estimate = _batch_means(values, int(np.clip(batches, 1, _MOST_BATCHES)))
        found[name] = estimate._replace(of_the_chains=unconverged(mixing.rhat))
    return found


def unconverged(rhat: Any) -> bool:
    return not np.max(rhat) <= RHAT_LIMIT


def move_rate(y: np.ndarray) -> Estimate:
    """The share of steps at which y moves. Each chain tunes its own step, so it is one batch."""
    moved = (y[:, 1:] != y[:, :-1]).reshape(len(y), y.shape[1] - 1, -1).any(axis=-1)
    rate, error, freedom, _ = _batch_means(moved, 1)
    return Estimate(rate, np.hypot(error, 1 / moved.shape[1]), freedom, True)


def from_mcse(mean: Any, mcse: Any, ess: Any, of_the_chains: bool) -> Estimate:
    return Estimate(mean, mcse, np.maximum(ess / _EFFECTIVE_FOR_A_DEGREE, 1), of_the_chains)


def log_ess(ess: np.ndarray, y: np.ndarray) -> Estimate:
    """Of the median variable. Its error allows that all err together, and for the tuning.

    One-block's ESS goes as a / (2 − a), whose relative error is under twice that of a.
    """
    median, moves = max(float(np.median(ess)), 1.0), move_rate(y)
    tuning = 2 * moves.error / np.maximum(moves.value, moves.error)
    error = np.hypot(math.sqrt(2 * _EFFECTIVE_FOR_A_DEGREE / median), tuning)
    return Estimate(math.log(median), error, moves.freedom, True)


def log_variance(sd: np.ndarray, ess: float, of_the_chains: bool) -> Estimate:
    """Averaged over the variables. Its error allows that all err together, and for heavy tails."""
    with np.errstate(divide="ignore"):
        mean = np.mean(2 * np.log(sd))
    return from_mcse(mean, math.sqrt(4 / max(ess, 1)), ess, of_the_chains)
