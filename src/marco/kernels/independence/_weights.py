"""What importance weights w = target / proposal say about an independence sampler.

With w scaled to mean one, the chain stays about w steps at a point. So it mixes well exactly when
hardly any of the target's mass has a large w.
"""

from typing import NamedTuple

import numpy as np

LEAST_ACCEPTANCE = 0.4
MOST_PARETO_K = 0.7
HARMLESS_WEIGHT = 5.0  # below it, k describes wiggles in a bounded ratio rather than a tail
STICKY_WEIGHT = 15.0
MOST_STICKY_MASS = 5e-4


class WeightSummary(NamedTuple):
    acceptance: float  # expected
    pareto_k: float
    largest_weight: float
    sticky_mass: float  # the share of the target with w > STICKY_WEIGHT

    @property
    def heavy_tailed(self) -> bool:
        return self.pareto_k > MOST_PARETO_K and self.largest_weight > HARMLESS_WEIGHT

    @property
    def good(self) -> bool:
        covered = self.sticky_mass <= MOST_STICKY_MASS and not self.heavy_tailed
        return covered and self.acceptance >= LEAST_ACCEPTANCE

    def __str__(self) -> str:
        return (
            f"acceptance {self.acceptance:.2f}, Pareto k {self.pareto_k:.2f}, largest weight "
            f"{self.largest_weight:.3g}, poorly covered mass {self.sticky_mass:.2%}"
        )


def weigh(log_weights: np.ndarray) -> WeightSummary:
    """From draws of the proposal itself."""
    if not np.isfinite(log_weights).any():
        return WeightSummary(0.0, np.inf, np.inf, 1.0)
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    weights /= weights.mean()
    # E min(w, w') over pairs: each weight is the lesser one against all that follow it.
    following = np.arange(len(weights))[::-1] + 0.5
    acceptance = 2 * (weights @ following) / len(weights) ** 2
    sticky = weights[weights > STICKY_WEIGHT].sum() / len(weights)
    return WeightSummary(acceptance, pareto_k(weights), weights[-1], sticky)


def pareto_k(ordered: np.ndarray) -> float:
    """The shape of the tail of sorted weights, by Zhang and Stephens's estimate as PSIS uses it.

    BlackJAX has it too, but would compile it anew for each length.
    """
    size = int(np.ceil(min(len(ordered) / 5, 3 * np.sqrt(len(ordered)))))
    if size < 5:
        return np.inf
    excess = ordered[-size:] - ordered[-size - 1]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile < 1e-100:
        return np.inf if excess[-1] > 0 else -np.inf
    points = 30 + int(np.sqrt(size))
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(grid, excess)).mean(axis=1)
    likelihood = size * (np.log(-grid / shapes) - shapes - 1)
    rate = np.average(grid, weights=np.exp(likelihood - likelihood.max()))
    return (size * np.log1p(-rate * excess).mean() + 5) / (size + 10)
