"""The change of variables at each y, as warm-up fixes it."""

from typing import NamedTuple

import numpy as np

from marco.kernels.modes._mode import Mode
from marco.routes.transport._moves import Moves
from marco.routes.transport._steps import Forecast, Stand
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

    @property
    def forecast(self) -> Forecast:
        return Forecast(self.centre, self.slopes, self.variance)

    def offered(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An `Offer` less its dice. `places` is y in the coordinates that whiten the frame."""
        near = np.clip(places, -_REACH, _REACH)
        weights = np.maximum(np.concatenate([-near, near], axis=-1), 0)
        return self.frame.place(places), weights, np.exp(near @ self.growth)

    def at(self, moves: Moves, place: np.ndarray) -> Stand:
        y, weights, multiple = self.offered(place)
        stand = Stand(y, self.centre + weights @ self.slopes, multiple * self.variance)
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
    centre = moves.mode(Stand(frame.centre, anchor, variance), _ROUGH).anchor
    level = Anchors(frame, centre, variance, growth, np.zeros((2 * dim, len(centre))))
    if not dim:
        return level

    def slope(place: np.ndarray) -> np.ndarray:
        seen = moves.mode(level.at(moves, place), _ROUGH)
        return seen.anchor - centre if seen.change <= _ROUGH else np.zeros_like(centre)

    sloped = level._replace(slopes=np.array(runtime.map(slope, [*-np.eye(dim), *np.eye(dim)])))

    def steps_needed(place: np.ndarray) -> int:
        stand, seen = moves.newton(sloped.at(moves, place))
        for steps in range(_MOST_STEPS):
            height, (stand, seen) = seen.height, moves.newton(stand)
            if not abs(seen.height - height) > _HARMLESS:
                return steps
        return _MOST_STEPS

    places = np.random.default_rng(0).standard_normal((8, dim))
    places *= _PROBED / np.linalg.norm(places, axis=1, keepdims=True) * max(dim / 4, 1) ** 0.5
    return sloped._replace(steps=int(np.sort(runtime.map(steps_needed, places))[-3]))
