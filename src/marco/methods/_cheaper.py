"""A route's own sampler, or NUTS on the joint, whichever gives an effective draw for less work.

Work is counted and never timed, so a seed fixes the choice. Its unit is that of a solver's `work`.
"""

import math
from collections.abc import Callable

import numpy as np

from marco.kernels._target import Draws
from marco.methods._job import Costs, Job, Report, Sampler
from marco.methods._joint import JointSampler

LEAPFROG, COMPILING = 1e6, 2.5e11  # NUTS's own work: for each gradient, and once
SHORT_Y = 20
MARGINAL_NUTS = 30  # gradients for an effective draw of a longer y
BEST_NUTS = 40  # gradients for an effective draw. It seldom needs fewer.
WORST_NUTS = 3000  # a route that is predicted to need more is not even tried
LEAST_EFFECTIVE = 0.03  # draws for each draw: with fewer, a run is of no use however quick
USUAL_EFFECTIVE = 0.3


def marginal_costs(dim: int, marginal: float, joint: float) -> Costs | None:
    """For a chain on an exact marginal, from the work of each gradient. A short y always wins."""
    is_open = joint and dim > SHORT_Y
    return Costs(MARGINAL_NUTS * (marginal + LEAPFROG), joint) if is_open else None


class CheaperSampler:
    """The route is tried first if it is predicted to win. NUTS is tried only if it might."""

    def __init__(self, job: Job, costs: Costs, own: Callable[[Job], Sampler]) -> None:
        self._job, self._costs, self._own = job, costs, own
        self._gradient = costs.gradient + LEAPFROG
        self._compiling = COMPILING / (USUAL_EFFECTIVE * job.total)
        self._sampler = None if self._nuts_might_beat(costs.effective_draw) else own(job)
        self._verdict = ""

    def warm_up(self) -> None:
        work, known = self._costs.effective_draw, "is predicted to"
        if self._sampler is not None and (trial := getattr(self._sampler, "trial", None)):
            step, share = trial()
            work, known = step / share if share >= LEAST_EFFECTIVE else math.inf, "was found to"
        if self._nuts_might_beat(work):
            gradients, nuts = work / self._gradient, JointSampler(self._job, from_starts=True)
            if gradients > WORST_NUTS or nuts.trial(gradients) < gradients:
                cost = f"take the work of {gradients:,.0f} gradients for each effective draw"
                self._verdict = f"{known} {cost if work < math.inf else 'mix poorly'}"
                self._sampler = nuts
        self._sampler = self._sampler or self._own(self._job)
        self._sampler.warm_up()

    def advance(self, steps: int) -> list[Draws]:
        assert self._sampler is not None
        return self._sampler.advance(steps)

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        assert self._sampler is not None
        report = self._sampler.report(y, stats)
        if not self._verdict:
            return report
        reason = f"the {self._job.model._labels.attrs['route']} route {self._verdict}"
        return report._replace(
            reason=f"NUTS on the joint is cheaper: {reason}",
            attrs={"route": "direct", "marginalized": "", "route_reason": reason, "solver": "none"},
            alternative="naming the effects in `marginalize`",
        )

    def _nuts_might_beat(self, work: float) -> bool:
        return work > BEST_NUTS * self._gradient + self._compiling
