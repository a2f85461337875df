"""A polynomial that stands in for a costly log density near a mode, fitted by least squares.

With many data the log density is nearly quadratic there, so a hundred values or so fix it closely,
and a chain would ask for thousands.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import linalg
from scipy.special import chdtri

from marco.kernels.modes._mode import Mode

Values = Callable[[np.ndarray], np.ndarray]

ACCURACY = 1e-3  # at every point of the fit, when that point is left out
_OUTSIDE = 1e-6  # of a Gaussian's mass is beyond the ball
_DEGREES = range(3, 11)
_MOST_TERMS = 330
_POINTS_A_TERM, _SPARE_POINTS = 2, 20
_GIVEN_DEGREES, _GIVEN_POINTS_A_TERM = (4, 3, 2), 4  # where the points cannot be chosen
_ROWS_AT_ONCE = 4096


class FittedPolynomial(NamedTuple):
    """It holds in a ball. With a centre and coefficients for each point, each has its own."""

    centre: np.ndarray
    whitening: np.ndarray  # takes the ball to the unit ball
    powers: np.ndarray  # [term, coordinate]: the orders of Chebyshev's polynomials
    coefficients: np.ndarray

    @property
    def degree(self) -> int:
        return int(self.powers.max())

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Minus infinity outside the ball."""
        z = (points - self.centre) @ self.whitening.T
        found = np.vecdot(_basis(z.clip(-1, 1), self.powers), self.coefficients)
        return np.where(np.vecdot(z, z) <= 1, found, -np.inf)

    def values(self, otherwise: Values, points: np.ndarray) -> np.ndarray:
        parts = np.split(points, range(_ROWS_AT_ONCE, len(points), _ROWS_AT_ONCE))
        found = np.concatenate([self(part) for part in parts])
        outside = np.isneginf(found)
        found[outside] = otherwise(points[outside])
        return found


def fit_accurately(values: Values, mode: Mode) -> FittedPolynomial | None:
    """At the lowest degree that reaches `ACCURACY`. None if that would cost too much."""
    dim, rng = len(mode.centre), np.random.default_rng(0)
    ball = mode._replace(factor=mode.factor * np.sqrt(chdtri(dim, _OUTSIDE)))
    z, found, before = np.zeros((0, dim)), np.zeros(0), np.inf
    degrees = [degree for degree in _DEGREES if math.comb(degree + dim, dim) <= _MOST_TERMS]
    for degree in degrees:
        powers = _powers(dim, degree)
        # A sphere's shadow crowds toward the rim, as Chebyshev's nodes do.
        more = rng.standard_normal((_POINTS_A_TERM * len(powers) + _SPARE_POINTS - len(z), dim + 1))
        more = more[:, 1:] / np.linalg.norm(more, axis=1, keepdims=True)
        z, found = np.concatenate([z, more]), np.append(found, values(ball.place(more)))
        if not np.isfinite(found).all():
            return None
        q, r = np.linalg.qr(_basis(z, powers))
        rises = found - mode.value
        error = np.abs((rises - q @ (q.T @ rises)) / (1 - np.sum(q**2, axis=1))).max()
        if error < ACCURACY:
            coefficients = linalg.solve_triangular(r, q.T @ rises)
            coefficients[0] += mode.value
            return FittedPolynomial(ball.centre, np.linalg.inv(ball.factor), powers, coefficients)
        # Each degree gains about the same factor. A hundredfold is as much as can be hoped for.
        gain = error / before if before < np.inf else 0.01
        if not error * gain ** (degrees[-1] - degree) < 10 * ACCURACY:
            return None
        before = error
    return None


def fit_given(
    points: np.ndarray, values: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> FittedPolynomial | None:
    """One in each ball centre + radii @ z, at the highest degree that the points can afford."""
    whitening, dim = np.linalg.inv(radii), len(radii)
    offsets = (points - centres[:, None]) @ whitening.T
    inside = (np.vecdot(offsets, offsets) <= 1) & np.isfinite(values)
    for degree in _GIVEN_DEGREES:
        if _GIVEN_POINTS_A_TERM * math.comb(dim + degree, dim) <= inside.sum(axis=1).min():
            powers, pairs = _powers(dim, degree), zip(offsets, inside, strict=True)
            fits = [np.linalg.lstsq(_basis(z[i], powers), values[i])[0] for z, i in pairs]
            return FittedPolynomial(centres, whitening, powers, np.array(fits))
    return None


def _powers(dim: int, degree: int) -> np.ndarray:
    """The constant comes first."""
    terms = itertools.combinations_with_replacement(range(dim + 1), degree)
    return np.array([np.bincount(term, minlength=dim + 1)[1:] for term in terms])


def _basis(z: np.ndarray, powers: np.ndarray) -> np.ndarray:
    table = chebvander(z, powers.max())
    return math.prod(table[:, axis, orders] for axis, orders in enumerate(powers.T))  # type: ignore[return-value]
