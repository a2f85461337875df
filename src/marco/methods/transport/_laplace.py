"""Laplace's approximation to the marginal. It tunes the chain, and is never what is returned."""

import numpy as np

from marco.methods.transport._moves import Moves
from marco.runtime._runtime import Runtime

_PRECISE = 1e-3  # a change in η at which Newton's method stops


class Laplace:
    """Its values at rows of y. Each call starts from the mode at the best point of the last one."""

    def __init__(self, moves: Moves, runtime: Runtime) -> None:
        self._moves, self._runtime, self.anchor = moves, runtime, moves.no_anchor

    def __call__(self, points: np.ndarray) -> np.ndarray:
        def solve(y: np.ndarray) -> tuple[float, np.ndarray]:
            unseen = self._moves.unseen(y)
            moved, converged = self._moves.mode(unseen._replace(anchor=self.anchor), _PRECISE)
            if not converged and self.anchor is not unseen.anchor:
                moved, converged = self._moves.mode(unseen, _PRECISE)
            return (moved.numbers[0], moved.anchor) if converged else (np.nan, self.anchor)

        found = self._runtime.map(solve, points)
        values = np.array([value for value, _ in found])
        self.anchor = found[np.nan_to_num(values, nan=-np.inf).argmax()][1]
        return values
