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
    OperatorRequest,
    build_model,
    first_y,
    one_step,
    refuse_other_ways,
    report_solves,
)
from marco.solvers._conjugate import dots
from marco.solvers.operators._operator import Family
from marco.solvers.operators._problem import Problem
from marco.solvers.operators._solver import Fluctuation, IterativeSolver, Solution

FIRST_WINDOWS, WINDOW = (25, 25, 50), 100  # steps of warm-up
SETTLED = 1.3  # a window's R-hat
ACCEPTANCE = 0.3
FIRST_SPREAD = 0.2
WALK = 5  # steps on the surrogate, for each dimension
PLAIN_SHARE = 0.1  # of the steps do without it, and reach what it misses
FARTHEST = 7.0  # a normal score
RADIUS = 5.0  # of the surrogate, in sds. Only plain steps go beyond it.


def parametric_model(request: OperatorRequest, family: Family) -> Model:
    route = "iterative, with delayed acceptance for the operator's parameters"
    attrs = {"route": "iterative", "solver": "conjugate gradients"}
    sampler = partial(ParametricSampler, request, family)
    return build_model(request, request.precisions.guess, sampler, route, attrs)


class SolvedPoint(NamedTuple):
    """Chains are along the last axis."""

    position: np.ndarray  # the parameters' scores, and log α unless it is fixed
    value: np.ndarray  # the data's term
    misfit: np.ndarray
    mean: np.ndarray


class ParametricSampler:
    def __init__(self, request: OperatorRequest, family: Family, job: Job) -> None:
        refuse_other_ways(job)
        self._request, self._family, self._job = request, family, job
        self._rng = np.random.default_rng([job.settings.seed, Stream.CHAIN])
        self._count, self._energy = len(request.parameters), request.problem.energy()
        self._solver, self._warmup_steps = IterativeSolver(), 0
        self._surrogate: FittedPolynomial | None = None

    def warm_up(self) -> None:
        """Plain steps, in windows, until two in a row settle. Their solves fit the surrogate."""
        self._start(first_y(self._job))
        dim, chains = self._state.position.shape
        self._root = FIRST_SPREAD * np.eye(dim)  # of the position's covariance
        self._scale = np.ones(chains)
        settled, most, proposals, centres = 0, self._job.settings.warmup, [], None
        lengths = iter(FIRST_WINDOWS)
        while (length := min(next(lengths, WINDOW), most - self._warmup_steps)) and settled < 2:
            path = []
            for step in range(length):
                proposal, _, stats = self._move(*self._fluctuation(), None)
                error = stats["acceptance_rate"] - ACCEPTANCE
                self._scale *= np.exp(error / (1 + step / 4) ** 0.75)
                proposals.append((proposal.position.T, proposal.value))
                path.append(self._state.position.T)
                self._job.runtime.progress.update(chains)
            self._warmup_steps += length
            if length < FIRST_WINDOWS[0]:
                break
            draws = np.swapaxes(path, 0, 1)
            mixed = length == WINDOW and diagnose(draws).rhat.max() < SETTLED
            settled, centres = settled + 1 if mixed else 0, draws.mean(axis=1)
            offsets = (draws - centres[:, None]).reshape(-1, dim)
            # The old steps keep a share, in case a direction has not been explored.
            before = np.median(self._scale) ** 2 * self._root @ self._root.T
            self._root = np.linalg.cholesky(offsets.T @ offsets / len(offsets) + 0.02 * before)
            self._scale[:] = 2.38 / np.sqrt(2 * dim)  # given w, half of the variance is most
            position = self._state.position
            self._solver.tune(self._problem(position), np.exp(self._t(position)), self._rng)
        if centres is not None:
            points, values = map(np.concatenate, zip(*proposals, strict=True))
            # One fit for each chain, so that chains in different modes do no harm.
            self._surrogate = fit_given(points, values, centres, RADIUS * self._root)

    def advance(self, steps: int) -> list[Draws]:
        precisions, state, t = self._request.precisions, self._state, self._t(self._state.position)
        precisions.check_computable(t, state.misfit)
        drawn, problem = self._fluctuation()
        noise = precisions.noise_given(t, state.misfit, self._rng)
        y = dict(zip(self._request.parameters, self._values(state.position), strict=True))
        x = state.mean + drawn.solution.x / np.sqrt(noise)
        surrogate = None if self._rng.random() < PLAIN_SHARE else self._surrogate
        _, mean, stats = self._move(drawn, problem, surrogate)
        return one_step(y | precisions.as_y(noise, t), x, [drawn.solution, mean], **stats)

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        kernel, reason = "rwm", "warm-up was too short for a surrogate"
        if self._surrogate is not None:
            kernel, degree = "delayed", self._surrogate.degree
            reason = f"the surrogate is a polynomial of degree {degree}, fitted in warm-up"
        return report_solves(kernel, reason, stats, self._solver, self._warmup_steps)

    def _start(self, y: dict[str, np.ndarray]) -> None:
        precisions = self._request.precisions
        rows = [ndtri(prior.cdf(y[name])) for name, prior in self._request.parameters.items()]
        if not (np.abs(rows) < FARTHEST).all():
            raise ValueError(
                "`init` starts a parameter outside its prior's support, or on the edge."
            )
        noise, prior = precisions.logarithms(y)
        position = np.array(rows + [prior - noise] * bool(precisions.inferred))
        problem = self._problem(position)
        self._solver.tune(problem, np.exp(self._t(position)), self._rng)
        misfit = np.sum(problem.project(np.tile(problem.data.values, len(rows[0]))) ** 2, axis=0)
        zeros = np.zeros((len(problem.prior.null), len(misfit)))
        self._state = SolvedPoint(position, misfit, misfit, zeros)
        for _ in range(2):  # the first shows how large an sd is, and so how closely to solve
            self._state = self._solved(position, problem)[0]

    def _fluctuation(self) -> tuple[Fluctuation, Problem]:
        problem, ratio = self._problem(self._state.position), np.exp(self._t(self._state.position))
        # Here S is applied to w, which magnifies the solve's error by about the root of its mean.
        tighter = np.sqrt(1 + self._energy / (len(problem.prior.null) * ratio.min()))
        return self._solver.fluctuation(problem, ratio, self._rng, tighter), problem

    def _move(
        self, drawn: Fluctuation, problem: Problem, surrogate: FittedPolynomial | None
    ) -> tuple[SolvedPoint, Solution, dict[str, np.ndarray]]:
        """Returns the proposal, its solve, and the step's statistics."""
        # The flat image turns with the parameters, so w keeps white noise along it, where S is I.
        w = drawn.noise + problem.project(drawn.solution.residual - drawn.noise)
        old, cheap = self._state, partial(self._cheap_terms, w)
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
        pairs = zip(new, old, strict=True)
        self._state = SolvedPoint(*(np.where(accepted, *pair) for pair in pairs))
        return new, mean, {"acceptance_rate": rate, "accepted": accepted}

    def _propose(self, stride: int, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new = position + self._scale * (self._root @ self._rng.standard_normal(position.shape))
        inside = (abs(new[: self._count]) < FARTHEST).all(axis=0)
        return np.where(inside, new, position), self._rng.random(len(inside))

    def _cheap_terms(self, w: np.ndarray, position: np.ndarray, problem: Problem) -> np.ndarray:
        """w's term, and the parameters' prior."""
        z, scores = problem.standard_adjoint(w), position[: self._count]
        length = dots(w, w) + dots(z, z) * np.exp(-self._t(position))
        return -problem.rows / 2 * np.log(length) - dots(scores, scores) / 2

    def _solved(self, position: np.ndarray, problem: Problem) -> tuple[SolvedPoint, Solution]:
        precisions, t, old = self._request.precisions, self._t(position), self._state
        noise = precisions.noise_given(t, old.misfit)
        mean, misfit = self._solver.mean(problem, np.exp(t), noise, old.mean)
        value = precisions.log_density(t, misfit) + problem.log_flat_volume()
        return SolvedPoint(position, value, misfit, mean.x), mean

    def _t(self, position: np.ndarray) -> np.ndarray:
        if len(position) > self._count:
            return position[-1]
        noise, prior = self._request.precisions.guess
        return np.full(position.shape[1], prior - noise)

    def _values(self, position: np.ndarray) -> np.ndarray:
        pairs = zip(self._request.parameters.values(), position, strict=False)
        return np.array([prior.ppf(ndtr(scores)) for prior, scores in pairs])

    def _problem(self, position: np.ndarray) -> Problem:
        base = self._request.problem
        return Problem(self._family(self._values(position).T), base.data, base.prior)
