"""Warm-up for the independence sampler: a Laplace fit, refined and judged on pilot draws."""

from typing import NamedTuple

import numpy as np

from marco.core._keys import Stream
from marco.kernels._target import Settings, Target
from marco.kernels.independence import _profiles, _proposal
from marco.kernels.independence._exploration import explore
from marco.kernels.independence._proposal import Mixture, Student
from marco.kernels.independence._refit import patch, refit
from marco.kernels.independence._weights import LEAST_ACCEPTANCE, WeightSummary
from marco.kernels.modes._mode import Mode
from marco.kernels.modes._search import find_modes

MOST_DIMENSIONS = 500  # the fit holds dense matrices
ROUNDS = 12  # still far cheaper than the NUTS that a good fit spares
ROUND_SIZES = (500, 4000)  # half of all warm-up steps, within these bounds
FIRST_DF = 30.0
EXCELLENT_ACCEPTANCE = 0.85
# For a costly target the first round is a small share of the run.
FEWEST_PILOTS, COSTLY_ENOUGH = 100, 0.7
DEFENSIVE_SHARE = 0.06  # the share of wider draws beside its profiles
WORTHWHILE_GAIN = 0.03
LIGHT_MODES_SHARE = 0.1  # at least, of the first proposal: Laplace may have misjudged their mass
FEWEST_EFFECTIVE = 10  # with fewer pilot draws that count, there is nothing to refine


class ProposalFit(NamedTuple):
    """A proposal in the coordinates that whiten the first mode."""

    modes: list[Mode]
    warnings: list[str]  # of the search for them
    proposal: Mixture
    weights: WeightSummary
    starts: np.ndarray  # one point a chain, resampled from the pilot draws
    start_values: np.ndarray


def fit_proposal(target: Target, settings: Settings) -> ProposalFit:
    rng = np.random.default_rng([settings.seed, Stream.PILOT])
    with target.runtime.counting("warm-up: searching for modes"):
        modes, warnings = target.modes or find_modes(target, settings, rng)
    if target.costly:
        modes[0] = _profiles.widest_first(modes[0])
    # The pilot visits absurd points, and copes with them.
    with np.errstate(all="ignore"), target.runtime.counting("warm-up: fitting the proposal"):
        return ProposalFit(modes, warnings, *_refine(target, settings, modes, rng))


def _refine(
    target: Target, settings: Settings, modes: list[Mode], rng: np.random.Generator
) -> tuple[Mixture, WeightSummary, np.ndarray, np.ndarray]:
    size = full_size = int(np.clip(settings.chains * settings.warmup // 2, *ROUND_SIZES))
    if target.costly:
        least = max(FEWEST_PILOTS, 20 * target.dim)
        size = min(size, max(settings.chains * settings.draws // 16, least))
    laplace = core = _laplace_mixture(modes)
    tried: list[tuple[Mixture, WeightSummary]] = []
    proposal = _proposal.defended(core)
    if target.costly and len(modes) == 1:
        wider = [
            *_proposal.scaled(proposal, 0.6),
            *_proposal.scaled(_proposal.overdispersed(core), 0.4),
        ]
        profiles = _profiles.measure(target.values, modes[0], 1 - DEFENSIVE_SHARE)
        proposal = [profiles, *_proposal.scaled(wider, DEFENSIVE_SHARE)]
    pool, latest = explore(target, modes[0], core, proposal, size, rng)
    fresh = pool
    for done in range(1, ROUNDS + 1):
        gain = latest.acceptance - max((old.acceptance for _, old in tried), default=0)
        # The two best stay in the race, and answer for all the mass that any round has found.
        tried = [
            (
                proposal,
                seen._replace(sticky_mass=max(x.sticky_mass(proposal) for x in (pool, fresh))),
            )
            for proposal, seen in [*tried[:2], (proposal, latest)]
        ]
        proposal, latest = tried[-1]
        tried.sort(key=lambda pair: (pair[1].good, pair[1].acceptance), reverse=True)
        best = tried[0][1]
        stalled = done > 2 and gain < WORTHWHILE_GAIN
        # Only a target that the first proposal suits is believed on a small pilot.
        enough = COSTLY_ENOUGH if target.costly and done == 1 else EXCELLENT_ACCEPTANCE
        finished = best.good and (best.acceptance > enough or (stalled and size == full_size))
        promising = latest.acceptance > LEAST_ACCEPTANCE
        hopeless = pool.weights.sum() < FEWEST_EFFECTIVE * (done - 1)
        if finished or hopeless or done >= (ROUNDS if promising else ROUNDS // 2):
            break
        weights = pool.weights / pool.weights.sum()
        if done > 2 and promising and not latest.good:
            core = patch(core, pool.points, weights, pool.excess(proposal), rng)
        else:
            core = refit(laplace, pool.points, weights, rng, may_split=done > 1)
        proposal, size = _proposal.defended(core), min(3 * size, full_size)
        fresh, latest = explore(target, modes[0], core, proposal, size, rng)
        pool = pool.joined(fresh)
    chosen = rng.choice(len(pool.points), settings.chains, p=pool.weights / pool.weights.sum())
    return *tried[0], pool.points[chosen], pool.values[chosen]


def _laplace_mixture(modes: list[Mode]) -> Mixture:
    masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    masses = masses.clip(LIGHT_MODES_SHARE / max(len(modes) - 1, 1))
    mixture = []
    for mode, weight in zip(modes, masses / masses.sum(), strict=True):
        triangle = np.linalg.qr(np.linalg.solve(modes[0].factor, mode.factor).T).R.T
        factor = triangle * np.sign(np.diag(triangle))
        df = max(FIRST_DF, 10.0 * len(factor))  # the spread of the radius must shrink with d
        mixture.append(Student(weight, modes[0].whiten(mode.centre), factor, df))
    return mixture
