"""The change of variables at each y, as warm-up fixes it."""

from typing import NamedTuple

import numpy as np

from marco.kernels.modes._mode import Mode
from marco.routes.transport._map import Linearisation
from marco.routes.transport._program import StepProgram

_ROUGH = 0.05  # a change in η at which Newton's method stops
_REACH = 3.0  # in sds: the predictions follow y no further
_PROBED = 2.0  # in sds: where the Newton steps are counted
_HARMLESS = 0.5  # an error in the log weight that costs few rejections
_MOST_STEPS, _FAR_STEPS = 4, 2


class Expansions(NamedTuple):
    """The mean and variance of η are predicted from y, and Newton steps may improve the mean."""

    frame: Mode
    centre: np.ndarray
    variance: np.ndarray  # at the centre
    growth: np.ndarray  # of its logarithm, along each axis of the frame
    gradients: np.ndarray  # [side and axis, row]: the change in η for one sd down, or up
    steps: int = 0

    def proposed(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Proposals` less their variates. `places` is y, whitened by the frame."""
        near = np.clip(places, -_REACH, _REACH)
        weights = np.maximum(np.concatenate([-near, near], axis=-1), 0)
        return self.frame.place(places), weights, np.exp(near @ self.growth)

    def at(self, program: StepProgram, place: np.ndarray) -> Linearisation:
        y, weights, multiple = self.proposed(place)
        about = Linearisation(y, self.centre + weights @ self.gradients, multiple * self.variance)
        steps = self.steps + int(more_steps(place))
        return about._replace(eta=program.mode(about, 0.0, steps).eta) if steps else about


def more_steps(places: np.ndarray) -> np.ndarray:
    """Of Newton's method, where the predictions end. Without them a chain would stick there."""
    return _FAR_STEPS * (np.abs(places) > _REACH).any(axis=-1)


def fit_expansions(
    program: StepProgram, frame: Mode, eta: np.ndarray, variance: np.ndarray, growth: np.ndarray
) -> Expansions:
    """With the fewest Newton steps that come close to the mean throughout the frame."""
    dim, runtime = len(frame.centre), program.runtime
    centre = program.mode(Linearisation(frame.centre, eta, variance), _ROUGH).eta
    level = Expansions(frame, centre, variance, growth, np.zeros((2 * dim, len(centre))))
    if not dim:
        return level

    def gradient(place: np.ndarray) -> np.ndarray:
        found = program.mode(level.at(program, place), _ROUGH)
        return found.eta - centre if found.change <= _ROUGH else np.zeros_like(centre)

    linear = level._replace(
        gradients=np.array(runtime.map(gradient, [*-np.eye(dim), *np.eye(dim)]))
    )

    def steps_needed(place: np.ndarray) -> int:
        about, found = program.newton(linear.at(program, place))
        for steps in range(_MOST_STEPS):
            before, (about, found) = found.log_weight, program.newton(about)
            if not abs(found.log_weight - before) > _HARMLESS:
                return steps
        return _MOST_STEPS

    places = np.random.default_rng(0).standard_normal((8, dim))
    places *= _PROBED / np.linalg.norm(places, axis=1, keepdims=True) * max(dim / 4, 1) ** 0.5
    return linear._replace(steps=int(np.sort(runtime.map(steps_needed, places))[-3]))
