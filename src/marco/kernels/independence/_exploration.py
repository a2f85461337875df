"""One round of pilot draws: how a proposal fares, and what mass it misses.

Draws from a proposal cannot show what it never reaches. Overdispersed draws find a heavy tail. A
thin, curved ridge escapes them too, so short random walks follow it, and more are drawn there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from marco.kernels._target import Target
from marco.kernels.independence import _proposal
from marco.kernels.independence._proposal import Mixture
from marco.kernels.independence._weights import (
    LEAST_ACCEPTANCE,
    STICKY_WEIGHT,
    WeightSummary,
    weigh,
)
from marco.kernels.modes._mode import Mode

WIDE_SHARE = 0.4
SUSPECT_WEIGHT = 2.0  # walks start only if some pilot draw has this weight
WALKERS = 32
WALK_STEPS = 25
WALK_SCALES = (0.3, 1.0, 3.0)
MOST_TILT = 100.0  # walkers seek higher weights up to this one, and then higher density
MOST_ENDS = 12


class Batch(NamedTuple):
    source: Mixture
    points: np.ndarray
    values: np.ndarray


class Pool(NamedTuple):
    """Pilot draws inside the support, weighted to follow the target."""

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray  # they sum to the effective number of draws
    log_normaliser: float

    def excess(self, proposal: Mixture) -> np.ndarray:
        """The normalised target over `proposal`, at each point."""
        log_proposal = _proposal.log_density(proposal, self.points)
        return np.exp(self.values - self.log_normaliser - log_proposal)

    def sticky_mass(self, proposal: Mixture) -> float:
        return self.weights[self.excess(proposal) > STICKY_WEIGHT].sum() / self.weights.sum()

    def joined(self, other: "Pool") -> "Pool":
        sizes = [self.weights.sum(), other.weights.sum()]
        normaliser = logsumexp([self.log_normaliser, other.log_normaliser], b=sizes / np.sum(sizes))
        points, values, weights = map(np.concatenate, zip(self[:3], other[:3], strict=True))
        return Pool(points, values, weights, normaliser)


def explore(
    target: Target,
    frame: Mode,
    core: Mixture,
    proposal: Mixture,
    size: int,
    rng: Generator,
) -> tuple[Pool, WeightSummary]:
    """Points are in the coordinates that whiten `frame`. `core` shapes the overdispersed draws."""

    def evaluate(points: np.ndarray) -> np.ndarray:
        return target.values(frame.place(points))

    def batch(source: Mixture, count: int) -> Batch:
        points = _proposal.draw(source, rng, count)
        return Batch(source, points, evaluate(points))

    wide = round(WIDE_SHARE * size)
    own = batch(proposal, size - wide)
    summary = weigh(own.values - _proposal.log_density(proposal, own.points))
    batches = [own, batch(_proposal.overdispersed(core), wide)]
    if not any(np.isfinite(each.values).any() for each in batches):
        # The mode itself is the one point known to be inside the support.
        return Pool(np.zeros((1, target.dim)), np.array([frame.value]), np.ones(1), 0.0), summary
    pool = _pooled(batches)
    walkers = min(size // WALK_STEPS, WALKERS) if target.costly else WALKERS
    is_promising = summary.acceptance > LEAST_ACCEPTANCE
    if is_promising and len(ends := _walk(pool, core, proposal, evaluate, walkers, rng)):
        local = [part._replace(weight=1 / len(ends)) for part in _proposal.copies(core, ends)]
        pool = _pooled([*batches, batch(local, wide)])
    return pool, summary


def _pooled(batches: list[Batch]) -> Pool:
    """Weigh each draw against all the sources together, which keeps the weights even."""
    points, values = (np.concatenate([each[field] for each in batches]) for field in (1, 2))
    inside = np.isfinite(values)
    points, values = points[inside], values[inside]
    expected = [np.log(len(v.points)) + _proposal.log_density(v.source, points) for v in batches]
    log_weights = values - _proposal.log_sum_exp(np.array(expected))
    log_normaliser = logsumexp(log_weights)
    weights = np.exp(log_weights - log_normaliser)
    return Pool(points, values, weights / np.sum(weights**2), log_normaliser)


def _walk(
    pool: Pool,
    core: Mixture,
    proposal: Mixture,
    evaluate: Callable[[np.ndarray], np.ndarray],
    walkers: int,
    rng: Generator,
) -> np.ndarray:
    """Some ill-covered points, reached by random-walk Metropolis on target × weight."""
    excess = pool.excess(proposal)
    suspicion = np.where(
        excess > SUSPECT_WEIGHT, pool.weights * np.minimum(excess, MOST_TILT) ** 2, 0
    )
    if not suspicion.any():
        return pool.points[:0]

    def log_weight(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values - pool.log_normaliser - _proposal.log_density(proposal, points)

    chosen = rng.choice(len(excess), walkers, p=suspicion / suspicion.sum())
    points, values, weights = pool.points[chosen], pool.values[chosen], np.log(excess[chosen])
    factors = np.array([part.factor for part in _proposal.copies(core, points)])
    found = []
    for _ in range(WALK_STEPS):
        noise = rng.standard_normal(points.shape) * rng.choice(WALK_SCALES, (walkers, 1))
        new_points = points + np.einsum("wij,wj->wi", factors, noise) / np.sqrt(points.shape[1])
        new_values = evaluate(new_points)
        new_weights = log_weight(new_points, new_values)
        tilt = np.minimum(new_weights, np.log(MOST_TILT)) - np.minimum(weights, np.log(MOST_TILT))
        moves = -rng.standard_exponential(walkers) < new_values - values + tilt
        points[moves], values[moves] = new_points[moves], new_values[moves]
        weights[moves] = new_weights[moves]
        found.append(points[moves & (weights > np.log(STICKY_WEIGHT))])
    return rng.permutation(np.concatenate(found))[:MOST_ENDS]
