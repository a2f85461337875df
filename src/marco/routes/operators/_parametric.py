"""The iterative route with parameters inside the operator, by delayed acceptance.

As without them, the direction of w ~ N(0, S⁻¹) cancels the determinant. Given w, the density of
(parameters, log α) has two terms. w's costs one application of the adjoint. The data's costs a
solve, so a short walk runs on a surrogate for it, and one solve at its end corrects the walk.

A parameter is moved as its prior's normal score.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from marco.core._keys import Stream
from marco.core._model import Model
from marco.diagnostics import diagnose
from marco.kernels._stages import first_stage, second_stage
from marco.kernels._target import Draws
from marco.methods._job import Job, Report
from marco.routes._polynomial import FittedPolynomial, fit_given
from marco.routes.operators._shared import (
    Setting,
    build_model,
    first_y,
    one_step,
    refuse_other_ways,
    report_solves,
)
from marco.solvers._conjugate import dots
from marco.solvers.operators._operator import Family
from marco.solvers.operators._problem import Problem
from marco.solvers.operators._solver import Fluctuation, Solution, Solver

FIRST_WINDOWS, WINDOW = (25, 25, 50), 100  # steps of warm-up
SETTLED = 1.3  # a window's R-hat
ACCEPTANCE = 0.3
FIRST_SPREAD = 0.2
WALK = 5  # steps on the surrogate, for each dimension
PLAIN_SHARE = 0.1  # of the steps do without it, and reach what it misses
FARTHEST = 7.0  # a normal score
RADIUS = 5.0  # of the surrogate, in sds. Only plain steps go beyond it.


def parametric_model(setting: Setting, family: Family) -> Model:
    route = "iterative, with delayed acceptance for the operator's parameters"
    attrs = {"route": "iterative", "solver": "conjugate gradients"}
    sampler = partial(ParametricSampler, setting, family)
    return build_model(setting, setting.precisions.guess, sampler, route, attrs)


class State(NamedTuple):
    """Chains are along the last axis."""

    position: np.ndarray  # the parameters' scores, and log α unless it is fixed
    value: np.ndarray  # the data's term
    misfit: np.ndarray
    mean: np.ndarray


class Move(NamedTuple):
    rate: np.ndarray
    accepted: np.ndarray
    offer: State
    mean: Solution


class Chains:
    def __init__(self, setting: Setting, family: Family, y: dict, rng: np.random.Generator) -> None:
        self._setting, self._family, self._rng = setting, family, rng
        self._count, precisions = len(setting.parameters), setting.precisions
        rows = [ndtri(law.cdf(y[name])) for name, law in setting.parameters.items()]
        if not (np.abs(rows) < FARTHEST).all():
            raise ValueError(
                "`init` starts a parameter outside its prior's support, or on the edge."
            )
        noise, prior = precisions.logarithms(y)
        position = np.array(rows + [prior - noise] * bool(precisions.inferred))
        self.solver, self._energy = Solver(), setting.problem.energy()
        problem = self._problem(position)
        self.solver.tune(problem, np.exp(self._t(position)), rng)
        misfit = np.sum(problem.project(np.tile(problem.data.values, len(rows[0]))) ** 2, axis=0)
        self.state = State(
            position, misfit, misfit, np.zeros((len(problem.prior.null), len(misfit)))
        )
        for _ in range(2):  # the first shows how large an sd is, and so how closely to solve
            self.state = self._solved(position, problem)[0]
        self.root = FIRST_SPREAD * np.eye(len(position))  # of the position's covariance
        self.scale = np.ones(len(misfit))

    def tune(self) -> None:
        position = self.state.position
        self.solver.tune(self._problem(position), np.exp(self._t(position)), self._rng)

    def fluctuation(self) -> tuple[Fluctuation, Problem]:
        problem, ratio = self._problem(self.state.position), np.exp(self._t(self.state.position))
        # Here S is applied to w, which magnifies the solve's error by about the root of its mean.
        tighter = np.sqrt(1 + self._energy / (len(problem.prior.null) * ratio.min()))
        return self.solver.fluctuation(problem, ratio, self._rng, tighter), problem

    def draw(self, drawn: Fluctuation) -> tuple[dict[str, np.ndarray], np.ndarray]:
        precisions, t = self._setting.precisions, self._t(self.state.position)
        precisions.check_computable(t, self.state.misfit)
        noise = precisions.noise_given(t, self.state.misfit, self._rng)
        y = dict(zip(self._setting.parameters, self._values(self.state.position), strict=True))
        return y | precisions.as_y(noise, t), self.state.mean + drawn.solution.x / np.sqrt(noise)

    def move(
        self, drawn: Fluctuation, problem: Problem, surrogate: FittedPolynomial | None
    ) -> Move:
        # The flat image turns with the parameters, so w keeps white noise along it, where S is I.
        w = drawn.noise + problem.project(drawn.solution.residual - drawn.noise)
        old, cheap = self.state, partial(self._cheap_terms, w)
        before = cheap(old.position, problem)

        def guess(position: np.ndarray) -> np.ndarray:
            if surrogate is None:
                return np.zeros(len(before))
            return surrogate(position.T) + cheap(position, self._problem(position))

        first, strides = np.zeros(len(before)), 1
        if surrogate is not None:
            first, strides = surrogate(old.position.T) + before, WALK * len(old.position)
        with np.errstate(invalid="ignore"):
            walk = first_stage(guess, self._propose, old.position, first, strides)
            new, mean = self._solved(walk.end, problem := self._problem(walk.end))
            rate = second_stage(walk, new.value + cheap(walk.end, problem) - old.value - before)
        accepted = self._rng.random(len(rate)) < rate
        self.state = State(*(np.where(accepted, *pair) for pair in zip(new, old, strict=True)))
        return Move(rate, accepted, new, mean)

    def _propose(self, stride: int, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new = position + self.scale * (self.root @ self._rng.standard_normal(position.shape))
        inside = (abs(new[: self._count]) < FARTHEST).all(axis=0)
        return np.where(inside, new, position), self._rng.random(len(inside))

    def _cheap_terms(self, w: np.ndarray, position: np.ndarray, problem: Problem) -> np.ndarray:
        """w's term, and the parameters' prior."""
        z, scores = problem.standard_adjoint(w), position[: self._count]
        length = dots(w, w) + dots(z, z) * np.exp(-self._t(position))
        return -problem.rows / 2 * np.log(length) - dots(scores, scores) / 2

    def _solved(self, position: np.ndarray, problem: Problem) -> tuple[State, Solution]:
        precisions, t, old = self._setting.precisions, self._t(position), self.state
        noise = precisions.noise_given(t, old.misfit)
        mean, misfit = self.solver.mean(problem, np.exp(t), noise, old.mean)
        value = precisions.log_density(t, misfit) + problem.log_flat_volume()
        return State(position, value, misfit, mean.x), mean

    def _t(self, position: np.ndarray) -> np.ndarray:
        noise, prior = self._setting.precisions.guess
        return (
            position[-1]
            if len(position) > self._count
            else np.full(position.shape[1], prior - noise)
        )

    def _values(self, position: np.ndarray) -> np.ndarray:
        pairs = zip(self._setting.parameters.values(), position, strict=False)
        return np.array([law.ppf(ndtr(scores)) for law, scores in pairs])

    def _problem(self, position: np.ndarray) -> Problem:
        base = self._setting.problem
        return Problem(self._family(self._values(position).T), base.data, base.prior)


def _warm_up(chains: Chains, job: Job) -> tuple[FittedPolynomial | None, int]:
    """Plain steps, in windows, until two in a row have settled. Their solves fit the surrogate."""
    done, calm, offers, centres = 0, 0, [], None
    lengths, dim = iter(FIRST_WINDOWS), len(chains.root)
    while (length := min(next(lengths, WINDOW), job.settings.warmup - done)) and calm < 2:
        path = []
        for step in range(length):
            move = chains.move(*chains.fluctuation(), None)
            chains.scale *= np.exp((move.rate - ACCEPTANCE) / (1 + step / 4) ** 0.75)
            offers.append((move.offer.position.T, move.offer.value))
            path.append(chains.state.position.T)
            job.runtime.progress.update(len(move.rate))
        done += length
        if length < FIRST_WINDOWS[0]:
            break
        draws = np.swapaxes(path, 0, 1)
        calm = calm + 1 if length == WINDOW and diagnose(draws).rhat.max() < SETTLED else 0
        centres = draws.mean(axis=1)
        offsets = (draws - centres[:, None]).reshape(-1, dim)
        # The old steps keep a share, in case a direction has not been explored.
        before = np.median(chains.scale) ** 2 * chains.root @ chains.root.T
        chains.root = np.linalg.cholesky(offsets.T @ offsets / len(offsets) + 0.02 * before)
        chains.scale[:] = 2.38 / np.sqrt(2 * dim)  # given w, half of the variance is left
        chains.tune()
    if centres is None:
        return None, done
    points, values = map(np.concatenate, zip(*offers, strict=True))
    # One fit for each chain, so that chains in different modes do no harm.
    return fit_given(points, values, centres, RADIUS * chains.root), done


class ParametricSampler:
    def __init__(self, setting: Setting, family: Family, job: Job) -> None:
        refuse_other_ways(job)
        self._setting, self._family, self._job = setting, family, job
        self._rng = np.random.default_rng([job.settings.seed, Stream.CHAIN])

    def warm_up(self) -> None:
        self._chains = Chains(self._setting, self._family, first_y(self._job), self._rng)
        self._surrogate, self._warmup = _warm_up(self._chains, self._job)

    def advance(self, steps: int) -> list[Draws]:
        drawn, problem = self._chains.fluctuation()
        y, x = self._chains.draw(drawn)
        surrogate = None if self._rng.random() < PLAIN_SHARE else self._surrogate
        move = self._chains.move(drawn, problem, surrogate)
        stats = {"acceptance_rate": move.rate, "accepted": move.accepted}
        return one_step(y, x, [drawn.solution, move.mean], **stats)

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        kernel, reason = "rwm", "warm-up was too short for a surrogate"
        if self._surrogate is not None:
            kernel, degree = "delayed", self._surrogate.degree
            reason = f"the surrogate is a polynomial of degree {degree}, fitted in warm-up"
        return report_solves(kernel, reason, stats, self._chains.solver, self._warmup)
