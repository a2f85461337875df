"""The iterative route: one solve a draw, and no determinant.

With S = I + BBᵀ/α, the marginal of t = log α has the factor det(S)^−½. A vector w ~ N(0, S⁻¹)
cancels it (Ellam et al., 2017), and so does its direction alone, whose density is
det(S)^½ (wᵀSw)^(−count/2). The solve that draws x leaves such a w as its residual, and two numbers
give wᵀSw for every α.

Given w, t has about half of its marginal variance, so Gibbs steps would have a correlation of ½.
Reflecting t about the middle of its conditional takes that to zero.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from marco.core._keys import Stream
from marco.core._model import Model
from marco.kernels._tabulated import Tabulated, tabulate
from marco.kernels._target import Draws
from marco.methods._job import Job, Report
from marco.routes.operators._shared import (
    Setting,
    build_model,
    first_y,
    one_step,
    refuse_other_ways,
    report_solves,
)
from marco.solvers._conjugate import dots
from marco.solvers.operators._means import Means
from marco.solvers.operators._solver import Fluctuation, Solution, Solver

ROUND, WINDOW = 8, 16  # steps of warm-up
SETTLED = 3.0  # the variance of the conditionals' middles, over their own. About 1 is usual.
MOST_REFLECTION = 0.98


def iterative_model(setting: Setting) -> Model:
    route = "iterative, with a preconditioned solve for each draw"
    sampler = partial(IterativeSampler, setting)
    attrs = {"route": "iterative", "solver": "conjugate gradients"}
    return build_model(setting, setting.precisions.guess, sampler, route, attrs)


class Move(NamedTuple):
    rate: np.ndarray
    accepted: np.ndarray
    mean: Solution  # at the proposal
    table: Tabulated


class Chains:
    """All chains, a column each."""

    def __init__(self, setting: Setting, t: np.ndarray, rng: np.random.Generator) -> None:
        self._problem, self._precisions, self._rng = setting.problem, setting.precisions, rng
        self.solver, self.t = Solver(), t
        self.tune()
        self._means = Means(self._problem, self.solver)
        self._mean_at(t)  # shows how large an sd is, and so how closely to solve
        self.first, self.misfit = self._mean_at(t)
        self.mean = self.first.x

    def tune(self) -> None:
        self.solver.tune(self._problem, np.exp(self.t), self._rng)

    def fluctuation(self) -> Fluctuation:
        return self.solver.fluctuation(self._problem, np.exp(self.t), self._rng)

    def move(self, drawn: Fluctuation, keep: float, correct: bool = True) -> Move:
        """t given w. The proposal uses the misfit in the span of the means, which is corrected."""
        problem, t, spectrum = self._problem, self.t[:, None], self._means.spectrum
        w = drawn.solution.residual
        rest = drawn.white - np.exp(self.t / 2) * problem.prior.whiten(drawn.solution.x)
        pivot = t + np.log(dots(rest, rest) / dots(w, w))[:, None]  # wᵀSw ∝ 1 + exp(pivot − t)

        def log_density(t: np.ndarray, misfit: np.ndarray) -> np.ndarray:
            found = self._precisions.log_density(t, misfit)
            return found - problem.count / 2 * np.logaddexp(0, pivot - t)

        if correct:
            self._precisions.check_computable(self.t, self.misfit)
        nodes = self._precisions.nodes
        table = tabulate(lambda t: log_density(t, spectrum.misfit(np.exp(t))), nodes)
        offer = table.overrelaxed(t, keep, self._rng)
        mean, misfit = self._mean_at(offer[:, 0])
        both = np.hstack([t, offer])
        weights = log_density(both, np.column_stack([self.misfit, misfit])) - table.log_density(
            both
        )
        rate = np.exp(np.minimum(weights[:, 1] - weights[:, 0], 0))
        accepted = (self._rng.random(len(t)) < rate) | (not correct)
        self.t = np.where(accepted, offer[:, 0], self.t)
        self.misfit = np.where(accepted, misfit, self.misfit)
        self.mean = np.where(accepted, mean.x, self.mean)
        return Move(rate, accepted, mean, table)

    def _mean_at(self, t: np.ndarray) -> tuple[Solution, np.ndarray]:
        noise = self._precisions.noise_given(t, self._means.spectrum.misfit(np.exp(t)))
        return self._means.at(np.exp(t), noise)


def _warm_up(chains: Chains, job: Job) -> tuple[float, int]:
    """Runs until the chains have forgotten their starts. Returns `keep`, and the steps taken."""
    levels, seen, missing = np.tile(ndtr([-1.0, 0.0, 1.0]), (len(chains.t), 1)), [], 1.0
    for step in range(1, job.settings.warmup + 1):
        seen.append(chains.move(chains.fluctuation(), 0.0, False).table.quantile(levels))
        job.runtime.progress.update(len(chains.t))
        if step == ROUND:
            chains.tune()
        if step > WINDOW and step % ROUND == 0:
            low, middle, high = np.reshape(seen[-WINDOW:], (-1, 3)).T
            missing = middle.var() / np.mean((high - low) ** 2 / 4)
            if missing < SETTLED:
                break
    # −missing would leave no correlation. It is a rough estimate, and too much does less harm.
    return -min(2 * missing, MOST_REFLECTION), len(seen)


class IterativeSampler:
    def __init__(self, setting: Setting, job: Job) -> None:
        refuse_other_ways(job)
        self._setting, self._job = setting, job
        self._rng = np.random.default_rng([job.settings.seed, Stream.CHAIN])

    def warm_up(self) -> None:
        job, precisions = self._job, self._setting.precisions
        noise, prior = precisions.logarithms(first_y(job))
        t = prior - noise + np.zeros(job.settings.chains)
        self._chains = Chains(self._setting, t, self._rng)
        self._keep, self._warmup = _warm_up(self._chains, job) if precisions.inferred else (0.0, 0)

    def advance(self, steps: int) -> list[Draws]:
        chains, precisions = self._chains, self._setting.precisions
        drawn = chains.fluctuation()
        noise = precisions.noise_given(chains.t, chains.misfit, self._rng)
        y, x = precisions.as_y(noise, chains.t), chains.mean + drawn.solution.x / np.sqrt(noise)
        if precisions.inferred:
            rate, accepted, mean, _ = chains.move(drawn, self._keep)
            stats = {"acceptance_rate": rate, "accepted": accepted}
        else:
            mean, stats = chains.first._replace(steps=0), {"acceptance_rate": np.ones(1)}
        return one_step(y, x, [drawn.solution, mean], **stats)

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        reason = "there is no determinant, so the precisions move given the residual of a solve"
        kernel, reason = ("overrelaxed", reason) if y.size else ("none", "y is empty")
        return report_solves(kernel, reason, stats, self._chains.solver, self._warmup)
