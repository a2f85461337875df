"""One round of pilot draws: how a proposal fares, and what mass it misses.

Draws from a proposal cannot show what it never reaches. Wide scouts find a heavy tail. A thin,
curved ridge escapes them too, so short random walks follow it, and more scouts start from there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp
from tqdm import tqdm

from marco.kernels._target import Target
from marco.kernels.independence import _proposal
from marco.kernels.independence._laplace import Mode
from marco.kernels.independence._proposal import Mixture
from marco.kernels.independence._weights import LEAST_ACCEPTANCE, STICKY_WEIGHT, Evidence, weigh

SCOUT_SHARE = 0.4
SUSPECT_WEIGHT = 2.0  # walks start only if some pilot draw has this weight
WALKERS = 32
WALK_STEPS = 25
WALK_SCALES = (0.3, 1.0, 3.0)
LURE = 100.0  # walkers seek higher weights up to this one, and then higher density
OUTPOSTS = 12


class Visit(NamedTuple):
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
    bar: tqdm,
) -> tuple[Pool, Evidence]:
    """Points are in the coordinates that whiten `frame`. `core` gives the scouts their shape."""

    def evaluate(points: np.ndarray) -> np.ndarray:
        return target.values(frame.place(points), bar=bar)

    def visit(source: Mixture, count: int) -> Visit:
        points = _proposal.draw(source, rng, count)
        return Visit(source, points, evaluate(points))

    scouting = round(SCOUT_SHARE * size)
    own = visit(proposal, size - scouting)
    evidence = weigh(own.values - _proposal.log_density(proposal, own.points))
    visits = [own, visit(_proposal.scouts(core), scouting)]
    if not any(np.isfinite(each.values).any() for each in visits):
        # The mode itself is the one point known to be inside the support.
        return Pool(np.zeros((1, target.dim)), np.array([frame.value]), np.ones(1), 0.0), evidence
    pool = _pooled(visits)
    walkers = min(size // WALK_STEPS, WALKERS) if target.sparing else WALKERS
    is_promising = evidence.acceptance > LEAST_ACCEPTANCE
    if is_promising and len(ends := _walk(pool, core, proposal, evaluate, walkers, rng)):
        outposts = [part._replace(weight=1 / len(ends)) for part in _proposal.copies(core, ends)]
        pool = _pooled([*visits, visit(outposts, scouting)])
    return pool, evidence


def _pooled(visits: list[Visit]) -> Pool:
    """Weigh each draw against all the sources together, which keeps the weights even."""
    points, values = (np.concatenate([each[field] for each in visits]) for field in (1, 2))
    inside = np.isfinite(values)
    points, values = points[inside], values[inside]
    expected = [np.log(len(v.points)) + _proposal.log_density(v.source, points) for v in visits]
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
    suspicion = np.where(excess > SUSPECT_WEIGHT, pool.weights * np.minimum(excess, LURE) ** 2, 0)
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
        lure = np.minimum(new_weights, np.log(LURE)) - np.minimum(weights, np.log(LURE))
        moves = -rng.standard_exponential(walkers) < new_values - values + lure
        points[moves], values[moves] = new_points[moves], new_values[moves]
        weights[moves] = new_weights[moves]
        found.append(points[moves & (weights > np.log(STICKY_WEIGHT))])
    return rng.permutation(np.concatenate(found))[:OUTPOSTS]
