"""Laplace's approximation to the marginal. It tunes the chain, and is never what is returned."""

import numpy as np

from marco.routes.transport._program import NewtonStep, StepProgram

_PRECISE = 1e-3  # a change in η at which Newton's method stops


class Laplace:
    """Its values at rows of y. Each call starts from the mode at the best point of the last one."""

    def __init__(self, program: StepProgram) -> None:
        self._program, self._runtime, self.eta = program, program.runtime, program.no_eta

    def __call__(self, points: np.ndarray) -> np.ndarray:
        program = self._program

        def solve(ys: np.ndarray) -> list[NewtonStep]:
            found = program.modes(program.from_guess(ys)._replace(eta=self.eta), _PRECISE)
            return [
                program.mode(program.from_guess(y), _PRECISE)
                if step.change > _PRECISE and self.eta is not program.no_eta
                else step
                for y, step in zip(ys, found, strict=True)
            ]

        calls = max(-(-len(points) // program.most_steps), min(self._runtime.workers, len(points)))
        parts = self._runtime.map(solve, np.array_split(points, calls))
        found = [step for part in parts for step in part]
        values = np.array(
            [step.log_weight if step.change <= _PRECISE else np.nan for step in found]
        )
        best = found[np.nan_to_num(values, nan=-np.inf).argmax()]
        self.eta = best.eta if best.change <= _PRECISE else self.eta
        return values
