"""Warm-up for the independence sampler: a Laplace fit, refined and judged on pilot draws."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from tqdm import tqdm

from marco._chains import Stream
from marco.kernels import _proposal
from marco.kernels._base import Settings, Target
from marco.kernels._evidence import STICKY_WEIGHT, Evidence, weigh
from marco.kernels._laplace import Mode, find_modes
from marco.kernels._proposal import Mixture, Student
from marco.kernels._refit import refit

MOST_DIMENSIONS = 500  # the fit holds dense matrices
ROUNDS = 6
ROUND_SIZES = (500, 4000)  # half of all warm-up steps, within these bounds
SCOUT_SHARE = 0.4
FIRST_DF = 30.0
EXCELLENT_ACCEPTANCE = 0.85
WORTHWHILE_GAIN = 0.03
FEWEST_EFFECTIVE = 10  # with fewer pilot draws that count, there is nothing to refine


class Fit(NamedTuple):
    """A proposal in the coordinates that whiten the first mode."""

    modes: list[Mode]
    proposal: Mixture
    evidence: Evidence
    starts: np.ndarray  # one point a chain, resampled from the pilot draws
    start_values: np.ndarray


class Pool(NamedTuple):
    """Pilot draws inside the support, weighted to follow the target."""

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray  # they sum to the effective number of draws
    log_normaliser: float

    def sticky_mass(self, proposal: Mixture) -> float:
        ratios = self.values - self.log_normaliser - _proposal.log_density(proposal, self.points)
        return self.weights[ratios > np.log(STICKY_WEIGHT)].sum() / self.weights.sum()

    def joined(self, other: "Pool") -> "Pool":
        sizes = [self.weights.sum(), other.weights.sum()]
        normaliser = logsumexp([self.log_normaliser, other.log_normaliser], b=sizes / np.sum(sizes))
        points, values, weights = map(np.concatenate, zip(self[:3], other[:3], strict=True))
        return Pool(points, values, weights, normaliser)


def fit_proposal(target: Target, settings: Settings) -> Fit:
    rng = np.random.default_rng([settings.seed, Stream.PILOT])
    with np.errstate(all="ignore"):  # the search visits absurd points, and copes with them
        modes = find_modes(target, settings.chains, rng)
        return _refine(target, settings, modes, rng)


def _refine(target: Target, settings: Settings, modes: list[Mode], rng: np.random.Generator) -> Fit:
    size = int(np.clip(settings.chains * settings.warmup // 2, *ROUND_SIZES))
    laplace = core = _laplace_mixture(modes)
    pool: Pool | None = None
    tried: list[tuple[Mixture, Evidence]] = []
    with target.runtime.bar("warm-up", None) as bar:
        for _ in range(ROUNDS):
            proposal = _proposal.defended(core)
            fresh, evidence = _explore(target, modes[0], core, size, rng, bar)
            pool = fresh if pool is None else pool.joined(fresh)
            gain = evidence.acceptance - max((old.acceptance for _, old in tried), default=-1)
            # Every proposal answers for all the mass that any round has found.
            tried = [
                (old, seen._replace(sticky_mass=pool.sticky_mass(old)))
                for old, seen in [*tried, (proposal, evidence)]
            ]
            proposal, evidence = max(tried, key=lambda pair: (pair[1].good, pair[1].acceptance))
            stalled = len(tried) > 2 and gain < WORTHWHILE_GAIN
            enough = evidence.acceptance > EXCELLENT_ACCEPTANCE or stalled
            hopeless = pool.weights.sum() < FEWEST_EFFECTIVE * (len(tried) - 1)
            if (evidence.good and enough) or hopeless or len(tried) == ROUNDS:
                break
            weights = pool.weights / pool.weights.sum()
            core = refit(laplace, pool.points, weights, rng, may_split=len(tried) > 1)
    assert pool is not None
    chosen = rng.choice(len(pool.points), settings.chains, p=pool.weights / pool.weights.sum())
    return Fit(modes, proposal, evidence, pool.points[chosen], pool.values[chosen])


def _laplace_mixture(modes: list[Mode]) -> Mixture:
    masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes]).clip(0.1)
    mixture = []
    for mode, weight in zip(modes, masses / masses.sum(), strict=True):
        triangle = np.linalg.qr(np.linalg.solve(modes[0].factor, mode.factor).T, mode="r").T
        factor = triangle * np.sign(np.diag(triangle))
        df = max(FIRST_DF, 10.0 * len(factor))  # the spread of the radius must shrink with d
        mixture.append(Student(weight, modes[0].whiten(mode.centre), factor, df))
    return mixture


def _explore(
    target: Target, frame: Mode, core: Mixture, size: int, rng: np.random.Generator, bar: tqdm
) -> tuple[Pool, Evidence]:
    """Draw from the proposal, for its weights, and from the scouts, for what it cannot see."""
    proposal, scouts = _proposal.defended(core), _proposal.scouts(core)
    own = round((1 - SCOUT_SHARE) * size)
    points = np.concatenate(
        [_proposal.draw(proposal, rng, own), _proposal.draw(scouts, rng, size - own)]
    )
    values = target.values(frame.place(points), bar=bar)
    log_proposal = _proposal.log_density(proposal, points)
    log_source = np.logaddexp(
        np.log(1 - SCOUT_SHARE) + log_proposal,
        np.log(SCOUT_SHARE) + _proposal.log_density(scouts, points),
    )
    evidence = weigh((values - log_proposal)[:own])
    inside = np.isfinite(values)
    if not inside.any():  # the mode itself is the one point known to be inside
        return Pool(np.zeros((1, target.dim)), np.array([frame.value]), np.ones(1), 0.0), evidence
    log_weights = (values - log_source)[inside]
    weights = np.exp(log_weights - logsumexp(log_weights))
    normaliser = logsumexp(log_weights) - np.log(size)
    return Pool(points[inside], values[inside], weights / np.sum(weights**2), normaliser), evidence
