"""Laplace's approximation to the marginal. It tunes the chain, and is never what is returned."""

from typing import NamedTuple

import numpy as np

from marco.kernels.independence._laplace import Mode
from marco.methods.transport._moves import Moves
from marco.runtime._runtime import Runtime

_PRECISE, _ROUGH = 1e-3, 0.02  # changes in η at which Newton's method stops
_REACH = 3.0  # in sds: the anchor follows y no further
_PROBED = 2.0  # in sds: where its Newton steps are counted
_HARMLESS = 0.5  # an error in the height that costs few rejections
_MOST_STEPS = 4


class Laplace:
    """Its values at rows of y. Each call starts from the mode that the last one found."""

    def __init__(self, moves: Moves, runtime: Runtime) -> None:
        self._moves, self._runtime, self.anchor = moves, runtime, moves.no_anchor

    def __call__(self, points: np.ndarray) -> np.ndarray:
        def solve(y: np.ndarray) -> tuple[float, np.ndarray]:
            moved, converged = self._moves.mode(y, self.anchor, _PRECISE)
            if not converged and self.anchor is not self._moves.no_anchor:
                moved, converged = self._moves.mode(y, self._moves.no_anchor, _PRECISE)
            return (moved.numbers[0], moved.anchor) if converged else (np.nan, self.anchor)

        first, self.anchor = solve(points[0])
        return np.array([first, *self._runtime.map(lambda y: solve(y)[0], points[1:])])


class Anchors(NamedTuple):
    """An anchor for each y: the mode of η, predicted linearly and then improved by Newton steps."""

    frame: Mode
    centre: np.ndarray
    slopes: np.ndarray  # [side, axis of the frame, row]: the change for one sd down, or up
    steps: int = 0

    def at(self, moves: Moves, y: np.ndarray) -> np.ndarray:
        place = np.clip(self.frame.whiten(y), -_REACH, _REACH)
        sides = np.maximum(np.concatenate([-place, place]), 0)
        anchor = self.centre + sides @ self.slopes.reshape(len(sides), len(self.centre))
        for _ in range(self.steps):
            anchor = moves.newton(y, anchor).anchor
        return anchor


def fit_anchors(moves: Moves, runtime: Runtime, frame: Mode, anchor: np.ndarray) -> Anchors:
    """With the fewest Newton steps that come close to the mode throughout the frame."""
    dim, centre = len(frame.centre), moves.mode(frame.centre, anchor, _ROUGH)[0].anchor

    def slope(place: np.ndarray) -> np.ndarray:
        moved, converged = moves.mode(frame.place(place), centre, _ROUGH)
        return moved.anchor - centre if converged else np.zeros_like(centre)

    slopes = runtime.map(slope, np.concatenate([-np.eye(dim), np.eye(dim)]))
    anchors = Anchors(frame, centre, np.reshape(slopes, (2, dim, len(centre))))

    def steps_needed(place: np.ndarray) -> int:
        y = frame.place(place)
        moved = moves.newton(y, anchors.at(moves, y))
        for steps in range(_MOST_STEPS):
            height, moved = moved.numbers[0], moves.newton(y, moved.anchor)
            if not abs(moved.numbers[0] - height) > _HARMLESS:
                return steps
        return _MOST_STEPS

    if not dim:
        return anchors
    places = np.random.default_rng(0).standard_normal((8, dim))
    places *= _PROBED / np.linalg.norm(places, axis=1, keepdims=True) * max(dim / 4, 1) ** 0.5
    return anchors._replace(steps=int(np.sort(runtime.map(steps_needed, places))[-3]))
