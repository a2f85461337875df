"""A polynomial that stands in for a costly quadrature near the mode.

With many groups the log marginal is nearly quadratic there, so a hundred values or so fix it far
more closely than the quadrature's own tolerance, and a chain would ask for thousands.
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
_ROWS_AT_ONCE = 4096


class Series(NamedTuple):
    """It holds in the unit ball of the coordinates that whiten `ball`."""

    ball: Mode
    powers: np.ndarray  # [term, coordinate]: the orders of Chebyshev's polynomials
    coefficients: np.ndarray

    @property
    def degree(self) -> int:
        return int(self.powers.max())

    def values(self, otherwise: Values, points: np.ndarray) -> np.ndarray:
        z, found = self.ball.whiten(points), np.empty(len(points))
        inside = np.sum(z**2, axis=1) <= 1
        rows = np.flatnonzero(inside)
        for part in np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE)):
            found[part] = self.ball.value + _basis(z[part], self.powers) @ self.coefficients
        found[~inside] = otherwise(points[~inside])
        return found


def fit_series(values: Values, mode: Mode) -> Series | None:
    """By least squares, at the lowest degree that is accurate. None if that would cost too much."""
    dim, rng = len(mode.centre), np.random.default_rng(0)
    ball = mode._replace(factor=mode.factor * np.sqrt(chdtri(dim, _OUTSIDE)))
    z, found, before = np.zeros((0, dim)), np.zeros(0), np.inf
    degrees = [degree for degree in _DEGREES if math.comb(degree + dim, dim) <= _MOST_TERMS]
    for degree in degrees:
        chosen = itertools.combinations_with_replacement(range(dim + 1), degree)
        powers = np.array([np.bincount(term, minlength=dim + 1)[1:] for term in chosen])
        # A sphere's shadow crowds toward the rim, as Chebyshev's nodes do.
        more = rng.standard_normal((_POINTS_A_TERM * len(powers) + _SPARE_POINTS - len(z), dim + 1))
        more = more[:, 1:] / np.linalg.norm(more, axis=1, keepdims=True)
        z, found = (
            np.concatenate([z, more]),
            np.append(found, values(ball.place(more)) - mode.value),
        )
        if not np.isfinite(found).all():
            return None
        q, r = np.linalg.qr(_basis(z, powers))
        error = np.abs((found - q @ (q.T @ found)) / (1 - np.sum(q**2, axis=1))).max()
        if error < ACCURACY:
            return Series(ball, powers, linalg.solve_triangular(r, q.T @ found))
        # Each degree gains about the same factor. A hundredfold is as much as can be hoped for.
        gain = error / before if before < np.inf else 0.01
        if not error * gain ** (degrees[-1] - degree) < 10 * ACCURACY:
            return None
        before = error
    return None


def _basis(z: np.ndarray, powers: np.ndarray) -> np.ndarray:
    table = chebvander(z, powers.max())
    return math.prod(table[:, axis, orders] for axis, orders in enumerate(powers.T))  # type: ignore[return-value]
