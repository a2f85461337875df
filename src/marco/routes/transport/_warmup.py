"""Moves the proposal for y from Laplace's marginal, which may be many sds off, to the true one."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from marco.kernels.independence import _proposal
from marco.kernels.independence._proposal import Mixture, Student
from marco.kernels.independence._refit import refit
from marco.kernels.modes._mode import Mode
from marco.routes.transport._chain import ChainTuning, Stretch, TransportChain
from marco.routes.transport._expansions import Expansions, fit_expansions
from marco.routes.transport._laplace import Laplace
from marco.routes.transport._program import StepProgram

_FIRST_WINDOW = 20  # steps of each chain
_FIRST_STEP_SIZE = 0.4
_GOOD_ACCEPTANCE, _FAIR_ACCEPTANCE = (
    0.65,
    0.5,
)  # of the independent proposals: warm-up can end early
_FEWEST_SETTLED = 200  # steps in all chains together, before it does
_LEAST_WALKING, _MOST_WALKING = 0.03, 0.7
_PLAIN_DF = 30.0
_POINTS_A_PAIR = 25  # of coordinates, before the draws alone shape the proposal


def first_tuning(
    program: StepProgram, mode: Mode, laplace: Laplace, interweaves: bool
) -> ChainTuning:
    dim = len(mode.centre)
    proposal = _proposal.defended(_plain(dim, np.eye(dim))) if dim else []
    walk_share, walk_step = (0.5, 2.4 / np.sqrt(dim)) if dim else (0.0, 0.0)
    laplace(mode.centre[None])
    expansions = fit_expansions(program, mode, laplace.eta, laplace.variance, np.zeros(dim))
    return ChainTuning(
        expansions, proposal, np.eye(dim), walk_share, walk_step, _FIRST_STEP_SIZE, interweaves
    )


def warm_up(
    chains: list[TransportChain],
    program: StepProgram,
    tuning: ChainTuning,
    steps: int,
    rng: np.random.Generator,
) -> Iterator[tuple[ChainTuning, list[Stretch], int]]:
    """After each window: the tuning, each chain's steps, and the windows since they arrived.

    Windows stay short while the chains are on their way, and then double.
    """
    dim, length = len(chains[0].y), _FIRST_WINDOW
    pool: list[np.ndarray] = []  # the draws since the chains arrived
    while steps > 0:
        length = steps if steps < 1.5 * length else length
        rate = min(0.5, 8 / length)
        with program.runtime.counting("warm-up: tuning the chains"):
            advance = partial(TransportChain.advance, tuning=tuning, steps=length, rate=rate)
            windows = program.runtime.map(advance, chains)
        steps -= length
        tuning = _averaged(tuning, windows)
        draws = np.concatenate([window.y for window in windows])
        acceptance, z_acceptance = _acceptance(windows)
        if dim and (shift := _shift(tuning, windows)) is not None:
            pool, tuning = [], _recentred(tuning, shift)
        else:
            pool.append(draws)
        if steps and len(pool) <= 2:
            tuning = tuning._replace(expansions=_expanded(program, tuning.expansions, windows))
        if pool and dim:
            tuning = _refitted(tuning, np.concatenate(pool), rng)
            walking = np.clip(1 - acceptance / 0.4, _LEAST_WALKING, _MOST_WALKING)
            tuning = tuning._replace(walk_share=float(walking))
        yield tuning, windows, len(pool)
        enough = sum(map(len, pool)) >= _FEWEST_SETTLED and len(pool) > 2
        good = _GOOD_ACCEPTANCE if len(pool) <= 3 else _FAIR_ACCEPTANCE
        is_tuned = len(pool) > 3 if tuning.interweaves else acceptance > good
        if enough and is_tuned and z_acceptance > 0.7:
            break
        length *= 2 if pool else 1


def _plain(dim: int, factor: np.ndarray) -> Mixture:
    return [Student(1.0, np.zeros(dim), factor, max(_PLAIN_DF, 10.0 * dim))]


def _averaged(tuning: ChainTuning, windows: list[Stretch]) -> ChainTuning:
    steps = np.array([(window.tuning.step_size, window.tuning.walk_step) for window in windows])
    step_size, walk_step = np.prod(steps ** (1 / len(steps)), axis=0)
    return tuning._replace(step_size=step_size, walk_step=walk_step)


def _acceptance(windows: list[Stretch]) -> tuple[float, float]:
    """Of the independent proposals of y, and of z in the chain where it is least."""
    rates = np.concatenate([one.stats["acceptance_rate"][~one.walked] for one in windows])
    least = min(one.stats["x_acceptance_rate"].mean() for one in windows)
    return float(rates.mean()) if len(rates) else 0.0, float(least)


def _shift(tuning: ChainTuning, windows: list[Stretch]) -> np.ndarray | None:
    """The chains' centre, if it is further from the frame's than chance would put it."""
    frame = tuning.expansions.frame
    late = np.concatenate([window.y[len(window.y) // 2 :] for window in windows])
    distance = np.linalg.solve(tuning.spread, frame.whiten(late.mean(axis=0)))
    distinct = len(np.unique(late, axis=0))
    far = distance @ distance > 1 + 3 * len(distance) / distinct
    return late.mean(axis=0) if far else None


def _recentred(tuning: ChainTuning, centre: np.ndarray) -> ChainTuning:
    old, dim = tuning.expansions, len(centre)
    frame = old.frame._replace(centre=centre, factor=old.frame.factor @ tuning.spread)
    return tuning._replace(
        expansions=old._replace(frame=frame),
        proposal=_proposal.defended(_plain(dim, np.eye(dim))),
        spread=np.eye(dim),
    )


def _expanded(program: StepProgram, old: Expansions, windows: list[Stretch]) -> Expansions:
    """With each η's variance in the draws, and one factor for all by which y changes them."""
    late = slice(len(windows[0].y) // 5, None)  # z starts at zero
    places = old.frame.whiten(np.concatenate([window.y[late] for window in windows]))
    logs = np.log(np.concatenate([window.sizes[late] for window in windows]) + 1e-300)
    centred = places - places.mean(axis=0)
    growth = np.linalg.solve(centred.T @ centred + np.eye(places.shape[1]), centred.T @ logs)
    variance = sum(window.squares for window in windows) / sum(len(one.y) for one in windows)
    variance /= np.mean(np.exp(places @ growth))
    variance = np.maximum(variance, old.variance / 10)  # a group may have stood still
    return fit_expansions(program, old.frame, old.centre, variance, growth)


def _refitted(tuning: ChainTuning, draws: np.ndarray, rng: np.random.Generator) -> ChainTuning:
    """A point that was kept for long counts for more, and so makes the sample count for less."""
    dim = draws.shape[1]
    points, counts = np.unique(tuning.expansions.frame.whiten(draws), axis=0, return_counts=True)
    if len(points) < 10 + 3 * dim:
        return tuning
    weights = counts / counts.sum()
    mean = weights @ points
    prior = (dim**2 + 5 * dim + 5) * np.sum(weights**2)  # some points' worth of the shape so far
    scatter = ((points - mean).T * weights) @ (points - mean)
    spread = np.linalg.cholesky((scatter + prior * tuning.spread @ tuning.spread.T) / (1 + prior))
    core = [_plain(dim, spread)[0]._replace(mean=mean)]
    if len(points) > _POINTS_A_PAIR * dim**2:
        core = refit(core, points, weights, rng, may_split=len(points) > 100 * dim)
    return tuning._replace(proposal=_proposal.defended(core), spread=spread)
