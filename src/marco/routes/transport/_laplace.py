"""Laplace's approximation to the marginal. It tunes the chain, and is never what is returned.

Rows that may have kinks are smoothed over about the variance that η then has.
"""

import numpy as np

from marco.routes.transport._map import Linearisation
from marco.routes.transport._program import NewtonStep, StepProgram

_PRECISE = 1e-3  # a change at which Newton's method stops
_SMOOTHED_STEPS, _USABLE = 15, 0.3  # where rows are not concave, it may only come near


class Laplace:
    """Its values at rows of y. Each call starts from the mode at the best point of the last one.

    Once `budget` steps of Newton's method are spent, it gives NaN, which soon ends any search.
    """

    def __init__(self, program: StepProgram) -> None:
        self._program, self._runtime = program, program.runtime
        self.eta, self.variance = program.no_eta, program.first_variance
        self._limit = _USABLE if program.adapts else _PRECISE
        self.budget = np.inf

    def __call__(self, points: np.ndarray) -> np.ndarray:
        program = self._program
        if self.budget <= 0:
            return np.full(len(points), np.nan)

        def solve(ys: np.ndarray) -> list[NewtonStep]:
            found = self._modes(Linearisation(ys, self.eta, self.variance))
            return [
                self._modes(program.from_guess(y[None]))[0]
                if step.change > self._limit and self.eta is not program.no_eta
                else step
                for y, step in zip(ys, found, strict=True)
            ]

        calls = max(-(-len(points) // program.most_steps), min(self._runtime.workers, len(points)))
        parts = self._runtime.map(solve, np.array_split(points, calls))
        found = [step for part in parts for step in part]
        self.budget -= sum(step.moves for step in found)
        values = np.array(
            [one.log_weight if one.change <= self._limit else np.nan for one in found]
        )
        if not np.isnan(values).all():
            best = np.nanargmax(values)
            self.eta = found[best].eta
            if program.adapts:
                about = Linearisation(points[best : best + 1], self.eta, self.variance)
                self.variance = self._modes(about)[0].variance
        return values

    def _modes(self, about: Linearisation) -> list[NewtonStep]:
        if self._program.adapts:
            return self._program.modes(about, _PRECISE, _SMOOTHED_STEPS, adapts=True)
        return self._program.modes(about, _PRECISE)
