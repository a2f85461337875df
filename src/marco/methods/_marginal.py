"""The chain on y alone. MarCo and one-block share it, which makes their y bit-identical."""

import numpy as np

from marco.core._variables import unflatten
from marco.kernels import ON_VALUES, warm_up
from marco.kernels._density import TracedDensity
from marco.kernels._target import Draws, Target, Tuned, guarded
from marco.kernels.modes._mode import Mode
from marco.methods._conditional import conditional_of
from marco.methods._job import Job, Report
from marco.methods._reuse import ReusedFactor

FITTED = ("auto", "independence")  # the kernels that search for modes
# Steps that cost little beside compiling buy nearly independent draws.
SPARE_WORK, MOST_STEPS_A_DRAW = 3e10, 3


class MarginalSampler:
    """x never feeds back into the chain, so it is drawn afterwards, unless that costs more.

    What draws x starts to compile here, which goes on beside the warm-up.
    """

    def __init__(self, job: Job, modes: tuple[list[Mode], list[str]] | None = None) -> None:
        self._job, self._target = job, None
        self._tuned = Tuned("none", "y is empty", self._stand_still)
        if not job.dim:
            return
        self._target = target = Target(job.marginal(), job.runtime, job.starts)
        target.most_fitted, target.modes = job.strategy.most_fitted, modes
        if not job.strategy.factored:
            affordable = SPARE_WORK / (job.strategy.value_work * job.total)
            target.steps_a_draw = int(min(1 + affordable, MOST_STEPS_A_DRAW))
        if (surrogate := job.model.log_surrogate) is not None:
            target.surrogate = guarded(lambda flat: surrogate(unflatten(job.layout.y, flat)))
        is_fitted = job.kernel != "auto" or job.dim <= target.most_fitted
        if is_fitted and job.kernel in ON_VALUES and isinstance(target.density, TracedDensity):
            target.density.start_compiling()
        if is_fitted and job.kernel in FITTED:
            target.prior = job.prior()
        if job.layout.x_variables and not job.stepwise:
            workers = job.runtime.workers  # what x's program allows is no limit on the chain
            if job.strategy.factored and job.method == "marco" and job.kernel in FITTED:
                target.factorisations = ReusedFactor(job, job.strategy.factored)
                job.x_reader()
            else:
                conditional_of(job)
            job.runtime.workers = workers

    def warm_up(self) -> None:
        if self._target is not None:
            self._tuned = warm_up(self._job.kernel, self._target, self._job.settings)

    def advance(self, steps: int) -> list[Draws]:
        return self._tuned.advance(steps)

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        kernel, reason, _, review = self._tuned
        other = "another `kernel`" if self._target else ""
        return Report(kernel, reason, review(y, stats), marginal=self._target, alternative=other)

    def _stand_still(self, steps: int) -> list[Draws]:
        draws = Draws(np.empty((steps, 0)), {"acceptance_rate": np.ones(steps)})
        return [draws] * self._job.settings.chains
