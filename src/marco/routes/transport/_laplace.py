"""Laplace's approximation to the marginal. It tunes the chain, and is never what is returned."""

import numpy as np

from marco.routes.transport._moves import Moves, Seen
from marco.runtime._runtime import Runtime

_PRECISE = 1e-3  # a change in η at which Newton's method stops


class Laplace:
    """Its values at rows of y. Each call starts from the mode at the best point of the last one."""

    def __init__(self, moves: Moves, runtime: Runtime) -> None:
        self._moves, self._runtime, self.anchor = moves, runtime, moves.no_anchor

    def __call__(self, points: np.ndarray) -> np.ndarray:
        moves = self._moves

        def solve(ys: np.ndarray) -> list[Seen]:
            found = moves.modes(moves.unseen(ys)._replace(anchor=self.anchor), _PRECISE)
            return [
                moves.mode(moves.unseen(y), _PRECISE)
                if seen.change > _PRECISE and self.anchor is not moves.no_anchor
                else seen
                for y, seen in zip(ys, found, strict=True)
            ]

        calls = max(-(-len(points) // moves.most_steps), min(self._runtime.workers, len(points)))
        parts = self._runtime.map(solve, np.array_split(points, calls))
        found = [seen for part in parts for seen in part]
        values = np.array([seen.height if seen.change <= _PRECISE else np.nan for seen in found])
        best = found[np.nan_to_num(values, nan=-np.inf).argmax()]
        self.anchor = best.anchor if best.change <= _PRECISE else self.anchor
        return values
