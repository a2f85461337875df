"""Coordinates about a mode in which a log density needs a polynomial of low degree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import chdtri

from marco.kernels.independence._profiles import widest_first
from marco.kernels.modes._mode import Mode

Values = Callable[[np.ndarray], np.ndarray]

_OUTSIDE = 1e-6  # of a Gaussian's mass is beyond the ball
_SLIGHT_TILT = 0.4
_RIM_STEPS = 6
_INTERVALS = 6, 12, 24, 48  # between Chebyshev's nodes. Each set holds the last.
_EXPONENTS = np.array([-2.0, -1.0, 1.0, 2.0])  # y is the log of an sd, a variance or a precision


class Warp(NamedTuple):
    """For each axis, two rising functions of z, which both run from −1 to 1 across the ball.

    The first evens out a skew. The second serves where a scale is lost in the noise below some
    floor: it then acts on the other axes only through log(floor + scale²).
    """

    skews: np.ndarray  # the log of the reach upward over that downward
    exponents: np.ndarray  # of the second, or zero where it is the first
    floors: np.ndarray  # the z at which the scale meets its floor

    def forward(self, z: np.ndarray) -> np.ndarray:
        return np.log1p(np.maximum(self.skews * z, -1 + 1e-15)) / self.skews

    def backward(self, t: np.ndarray) -> np.ndarray:
        return np.expm1(self.skews * t) / self.skews

    def shared(self, t: np.ndarray) -> np.ndarray:
        """The second function, from the first."""
        low, here, high = (
            np.logaddexp(0, self.exponents * (self.backward(at) - self.floors))
            for at in (-np.ones(1), t, np.ones(1))
        )
        return np.where(self.exponents, 2 * (here - low) / (high - low + 1e-300) - 1, t)


class MeasuredAxes(NamedTuple):
    """What the values along each axis show."""

    ball: Mode  # its `place` takes z
    warp: Warp
    degrees: list[int]  # of the polynomial through each one's values
    points: np.ndarray  # in the unit ball
    rises: np.ndarray  # above the mode


def measure_axes(values: Values, mode: Mode, smallest: float) -> MeasuredAxes | None:
    """None if the density is not smooth. A coefficient below `smallest` does not count."""
    dim, mode = len(mode.centre), widest_first(mode, _SLIGHT_TILT)
    mode = mode._replace(value=float(values(mode.centre[None])[0]))  # the search's may be coarser
    if (rim := _rim(values, mode)) is None:
        return None
    skews = np.log(rim[1] / rim[0])
    skews[np.abs(skews) < 1e-6] = 1e-6
    ball = mode._replace(factor=mode.factor * rim[1] * skews / np.expm1(skews))
    warp = Warp(skews, np.zeros(dim), np.zeros(dim))
    points, rises, degrees = [np.zeros((1, dim))], [np.zeros(1)], []
    for number, axis in enumerate(np.eye(dim)):

        def along(t: np.ndarray, axis: np.ndarray = axis) -> np.ndarray:
            return values(ball.place(warp.backward(np.outer(t, axis)))) - mode.value

        if (profile := _profile(along, smallest)) is None:
            return None
        nodes, found = profile
        if len(nodes) > _INTERVALS[0] + 1:
            exponents = _EXPONENTS * np.abs(ball.factor[:, number]).max()
            floor = _floor(skews[number], exponents, nodes, found)
            warp.exponents[number], warp.floors[number] = floor
        points.append(np.outer(nodes[1:], axis))
        rises.append(found[1:])
        degrees.append(len(nodes) - 1)
    return MeasuredAxes(ball, warp, degrees, np.concatenate(points), np.concatenate(rises))


def _rim(values: Values, mode: Mode) -> np.ndarray | None:
    """[down or up, axis]: in how many sds the log density falls as far as the ball should reach."""
    dim = len(mode.centre)
    rays, radius = np.concatenate([-np.eye(dim), np.eye(dim)]), np.sqrt(chdtri(dim, _OUTSIDE))
    # The last distance along each ray, and that at which a Gaussian would have fallen as far.
    last, going = np.ones((2, 2 * dim)), np.arange(2 * dim)
    reach = np.full(2 * dim, radius)
    for _ in range(_RIM_STEPS):
        falls = mode.value - values(mode.place(reach[going, None] * rays[going]))
        if not (falls > 0).all():
            return None
        now = np.stack([reach[going], np.sqrt(2 * np.minimum(falls, 1e3))])
        run, rise = np.log(now / last[:, going])
        last[:, going], is_off = now, np.abs(now[1] / radius - 1) > 0.1
        power = np.clip(np.abs(run) / np.maximum(np.abs(rise), 1e-9), 0.1, 3)
        reach[going] *= (radius / now[1]) ** (power * is_off)
        if not len(going := going[is_off]):
            break
    return last[0].reshape(2, dim)


def _profile(along: Values, smallest: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Chebyshev's nodes, with the centre first, and their values."""
    nodes, rises = np.zeros(1), np.zeros(1)
    for intervals in _INTERVALS:
        every = np.cos(np.pi * np.arange(intervals + 1) / intervals)
        more = every[~np.isclose(every[:, None], nodes).any(axis=1)]
        nodes, rises = np.append(nodes, more), np.append(rises, along(more))
        if not np.isfinite(rises).all():
            break
        sizes = np.abs(np.linalg.solve(chebvander(nodes, intervals), rises))
        if sizes[-2:].max() < smallest:
            return nodes, rises
    return None


def _floor(skew: float, exponents: np.ndarray, t: np.ndarray, rises: np.ndarray) -> tuple:
    """The (exponent, floor) under which the profile is nearest to a line and a sextic."""
    grid = np.meshgrid(exponents, np.expm1(skew * np.linspace(-1, 1, 60)) / skew)
    warps = Warp(np.array(skew), *(np.append(0.0, part) for part in grid))
    line = warps.backward(t)

    def misfit(shared: np.ndarray) -> float:
        basis = np.column_stack([line, chebvander(shared, 6)])
        return float(np.linalg.norm(basis @ np.linalg.lstsq(basis, rises)[0] - rises))

    best = np.argmin(list(map(misfit, warps.shared(t[:, None]).T)))
    # A floor that is too high does far more harm than one that is too low.
    return warps.exponents[best], warps.floors[best] - 0.5 / (warps.exponents[best] or 1)
