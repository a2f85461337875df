"""The change of variables at each y, as warm-up fixes it."""

from typing import NamedTuple

import numpy as np

from marco.kernels.independence._laplace import Mode
from marco.methods.transport._moves import Moves, Stand
from marco.runtime._runtime import Runtime

_ROUGH = 0.05  # a change in η at which Newton's method stops
_REACH = 3.0  # in sds: the predictions follow y no further
_PROBED = 2.0  # in sds: where the Newton steps are counted
_HARMLESS = 0.5  # an error in the height that costs few rejections
_MOST_STEPS = 4


class Anchors(NamedTuple):
    """The mean and variance of η are predicted from y, and Newton steps may improve the mean."""

    frame: Mode
    centre: np.ndarray
    variance: np.ndarray  # at the centre
    growth: np.ndarray  # of its logarithm, along each axis of the frame
    slopes: np.ndarray  # [side and axis, row]: the change in η for one sd down, or up
    steps: int = 0

    def at(self, moves: Moves, place: np.ndarray) -> Stand:
        """`place` is y in the coordinates that whiten the frame."""
        near = np.clip(place, -_REACH, _REACH)
        anchor = self.centre + np.maximum(np.concatenate([-near, near]), 0) @ self.slopes
        stand = Stand(self.frame.place(place), anchor, self.variance * np.exp(self.growth @ near))
        for _ in range(self.steps):
            stand = moves.newton(stand)[0]
        return stand


def fit_anchors(
    moves: Moves,
    runtime: Runtime,
    frame: Mode,
    anchor: np.ndarray,
    variance: np.ndarray,
    growth: np.ndarray,
) -> Anchors:
    """With the fewest Newton steps that come close to the mean throughout the frame."""
    dim = len(frame.centre)
    centre = moves.mode(Stand(frame.centre, anchor, variance), _ROUGH)[0].anchor
    level = Anchors(frame, centre, variance, growth, np.zeros((2 * dim, len(centre))))
    if not dim:
        return level

    def slope(place: np.ndarray) -> np.ndarray:
        moved, converged = moves.mode(level.at(moves, place), _ROUGH)
        return moved.anchor - centre if converged else np.zeros_like(centre)

    sloped = level._replace(slopes=np.array(runtime.map(slope, [*-np.eye(dim), *np.eye(dim)])))

    def steps_needed(place: np.ndarray) -> int:
        stand, moved = moves.newton(sloped.at(moves, place))
        for steps in range(_MOST_STEPS):
            height, (stand, moved) = moved.numbers[0], moves.newton(stand)
            if not abs(moved.numbers[0] - height) > _HARMLESS:
                return steps
        return _MOST_STEPS

    places = np.random.default_rng(0).standard_normal((8, dim))
    places *= _PROBED / np.linalg.norm(places, axis=1, keepdims=True) * max(dim / 4, 1) ** 0.5
    return sloped._replace(steps=int(np.sort(runtime.map(steps_needed, places))[-3]))
