"""The iterative route: one solve a draw, and no determinant.

With S = I + BBᵀ/α, the marginal of t = log α has the factor det(S)^−½. A vector w ~ N(0, S⁻¹)
cancels it (Ellam et al., 2017), and so does its direction alone, whose density is
det(S)^½ (wᵀSw)^(−count/2). The solve that draws x leaves such a w as its residual, and two numbers
give wᵀSw for every α.

Given w, t has about half of its marginal variance, so Gibbs steps would have a correlation of ½.
Reflecting t about the middle of its conditional takes that to zero.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr

from marco.core._keys import Stream
from marco.core._model import Model
from marco.kernels._tabulated import Tabulated, tabulate
from marco.kernels._target import Draws
from marco.kernels.independence._acceptance import decide
from marco.methods._job import Job, Report
from marco.routes.operators._shared import (
    OperatorRequest,
    build_model,
    first_y,
    one_step,
    refuse_other_ways,
    report_solves,
)
from marco.solvers._conjugate import dots
from marco.solvers.operators._means import Means
from marco.solvers.operators._solver import Fluctuation, IterativeSolver, Solution

ROUND, WINDOW = 8, 16  # steps of warm-up
SETTLED = 3.0  # the variance of the conditionals' middles, over their own. About 1 is usual.
MOST_REFLECTION = 0.98


def iterative_model(request: OperatorRequest) -> Model:
    route = "iterative, with a preconditioned solve for each draw"
    sampler = partial(IterativeSampler, request)
    attrs = {"route": "iterative", "solver": "conjugate gradients"}
    return build_model(request, request.precisions.guess, sampler, route, attrs)


class IterativeSampler:
    """The chains advance side by side, a column each."""

    def __init__(self, request: OperatorRequest, job: Job) -> None:
        refuse_other_ways(job)
        self._problem, self._precisions, self._job = request.problem, request.precisions, job
        self._rng = np.random.default_rng([job.settings.seed, Stream.CHAIN])
        self._solver, self._warmup_steps = IterativeSolver(), 0
        self._means = Means(self._problem, self._solver)

    def warm_up(self) -> None:
        """Runs until the chains have forgotten their starts."""
        job, (noise, prior) = self._job, self._precisions.logarithms(first_y(self._job))
        self._t = prior - noise + np.zeros(job.settings.chains)
        self._solver.tune(self._problem, np.exp(self._t), self._rng)
        self._mean_at(self._t)  # shows how large an sd is, and so how closely to solve
        self._solved, self._misfit = self._mean_at(self._t)
        levels, seen, missing = np.tile(ndtr([-1.0, 0.0, 1.0]), (len(self._t), 1)), [], 1.0
        for step in range(1, job.settings.warmup + 1 if self._precisions.inferred else 0):
            table = self._conditional(self._fluctuation())[0]
            self._t = table.overrelaxed(self._t[:, None], 0.0, self._rng)[:, 0]
            self._solved, self._misfit = self._mean_at(self._t)
            seen.append(table.quantile(levels))
            job.runtime.progress.update(len(self._t))
            if step == ROUND:
                self._solver.tune(self._problem, np.exp(self._t), self._rng)
            if step > WINDOW and step % ROUND == 0:
                low, middle, high = np.reshape(seen[-WINDOW:], (-1, 3)).T
                missing = middle.var() / np.mean((high - low) ** 2 / 4)
                if missing < SETTLED:
                    break
        # −missing would leave no correlation. It is a rough estimate, and too much does less harm.
        self._correlation = -min(2 * missing, MOST_REFLECTION)
        self._mean, self._warmup_steps = self._solved.x, len(seen)

    def advance(self, steps: int) -> list[Draws]:
        precisions, t, drawn = self._precisions, self._t, self._fluctuation()
        precisions.check_computable(t, self._misfit)
        noise = precisions.noise_given(t, self._misfit, self._rng)
        y, x = precisions.as_y(noise, t), self._mean + drawn.solution.x / np.sqrt(noise)
        if not precisions.inferred:
            solves = [drawn.solution, self._solved._replace(steps=0)]
            return one_step(y, x, solves, acceptance_rate=1.0)

        # The move is reversible under the table, so it is tested as an independent proposal is.
        table, log_density = self._conditional(drawn)
        proposal = table.overrelaxed(t[:, None], self._correlation, self._rng)[:, 0]
        mean, misfit = self._mean_at(proposal)
        both, misfits = np.column_stack([t, proposal]), np.column_stack([self._misfit, misfit])
        old, new = (log_density(both, misfits) - table.log_density(both)).T
        (accepted,), (rate,) = decide(old, new[None], -self._rng.standard_exponential((1, len(t))))
        self._t = np.where(accepted, proposal, t)
        self._misfit = np.where(accepted, misfit, self._misfit)
        self._mean = np.where(accepted, mean.x, self._mean)
        return one_step(y, x, [drawn.solution, mean], acceptance_rate=rate, accepted=accepted)

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        reason = "there is no determinant, so the precisions move given the residual of a solve"
        kernel, reason = ("overrelaxed", reason) if y.size else ("none", "y is empty")
        return report_solves(kernel, reason, stats, self._solver, self._warmup_steps)

    def _fluctuation(self) -> Fluctuation:
        return self._solver.fluctuation(self._problem, np.exp(self._t), self._rng)

    def _conditional(self, drawn: Fluctuation) -> tuple[Tabulated, Callable[..., np.ndarray]]:
        """Of t given w: a table, from the misfit in the span of the means, and the log density."""
        problem, precisions, spectrum = self._problem, self._precisions, self._means.spectrum
        w = drawn.solution.residual
        rest = drawn.white - np.exp(self._t / 2) * problem.prior.whiten(drawn.solution.x)
        pivot = self._t + np.log(dots(rest, rest) / dots(w, w))  # wᵀSw ∝ 1 + exp(pivot − t)

        def log_density(t: np.ndarray, misfit: np.ndarray) -> np.ndarray:
            found = precisions.log_density(t, misfit)
            return found - problem.count / 2 * np.logaddexp(0, pivot[:, None] - t)

        table = tabulate(lambda t: log_density(t, spectrum.misfit(np.exp(t))), precisions.nodes)
        return table, log_density

    def _mean_at(self, t: np.ndarray) -> tuple[Solution, np.ndarray]:
        noise = self._precisions.noise_given(t, self._means.spectrum.misfit(np.exp(t)))
        return self._means.at(np.exp(t), noise)
