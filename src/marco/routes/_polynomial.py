"""A polynomial that stands in for a costly log density near a mode, fitted by least squares.

With many data the log density is nearly quadratic there, so a hundred values or so fix it closely,
and a chain would ask for thousands.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import linalg

from marco.kernels.modes._mode import Mode
from marco.routes._axes import Values, Warp, measure_axes

ACCURACY = 1e-3  # at every point of the fit, when that point is left out
MOST_VALUES = 700
_POINTS_A_TERM, _SPARE_POINTS = 1.4, 10
_CANDIDATES = 1500  # points to choose from
_NOTABLE = 0.03  # of the accuracy: a term that does less has no successors tried
_PATIENCE, _PROGRESS = 5, 0.5  # so many rounds must cut the error to this share
_GIVEN_DEGREES, _GIVEN_POINTS_A_TERM = (4, 3, 2), 4  # where the points cannot be chosen
_ROWS_AT_ONCE = 4096


class FittedPolynomial(NamedTuple):
    """It holds in a ball. With a centre and coefficients for each point, each has its own."""

    centre: np.ndarray
    whitening: np.ndarray  # with the warp, it takes the ball to the unit ball
    powers: np.ndarray  # [term, coordinate]: the orders of Chebyshev's polynomials
    coefficients: np.ndarray
    warp: Warp | None = None

    @property
    def degree(self) -> int:
        return int(self.powers.max())

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Minus infinity outside the ball."""
        z = (points - self.centre) @ self.whitening.T
        z = self.warp.forward(z) if self.warp else z
        found = np.vecdot(_basis(z.clip(-1, 1), self.powers, self.warp), self.coefficients)
        return np.where(np.vecdot(z, z) <= 1, found, -np.inf)

    def values(self, otherwise: Values, points: np.ndarray) -> np.ndarray:
        parts = np.split(points, range(_ROWS_AT_ONCE, len(points), _ROWS_AT_ONCE))
        found = np.concatenate([self(part) for part in parts])
        outside = np.isneginf(found)
        if outside.any():
            found[outside] = otherwise(points[outside])
        return found


def fewest_values(dim: int) -> int:
    """That `fit_accurately` asks for."""
    return 8 * dim + _points_for(math.comb(dim + 3, 3) - 3 * dim - 1)


def fit_accurately(
    values: Values, mode: Mode, accuracy: float = ACCURACY, most: float = MOST_VALUES
) -> FittedPolynomial | None:
    """None if it would take more than `most` values.

    Only terms that matter have their successors tried, as in Gerstner and Griebel's sparse grids.
    So the scale of a factor with few levels gets a high degree, and the others keep a low one.
    """
    dim = len(mode.centre)
    if fewest_values(dim) > most or (axes := measure_axes(values, mode, accuracy / 4)) is None:
        return None
    ball, warp, degrees, z, rises = axes
    pure = [np.outer(np.arange(3, n + 1), e) for n, e in zip(degrees, np.eye(dim), strict=True)]
    kept = np.concatenate([_powers(dim, 2), *pure]).astype(int)
    candidates, errors, spare = _candidates(dim), [np.inf] * _PATIENCE, _SPARE_POINTS
    on_axes = len(z)  # as many as the terms in one axis, which pass through them
    while (
        wanted := on_axes + _points_for(len(powers := _with_successors(kept)) - on_axes)
    ) <= most:
        count = max(wanted - len(z), spare)
        chosen = _most_informative(_basis(candidates, powers, warp), _basis(z, powers, warp), count)
        more = candidates[chosen]
        candidates, z = np.delete(candidates, chosen, axis=0), np.concatenate([z, more])
        rises = np.append(rises, values(ball.place(warp.backward(more))) - ball.value)
        if not np.isfinite(rises).all():
            break
        q, r = np.linalg.qr(_basis(z, powers, warp))
        coefficients = linalg.solve_triangular(r, q.T @ rises)
        residuals, leverages = (rises - q @ (q.T @ rises))[on_axes:], np.vecdot(q, q)[on_axes:]
        errors.append(np.abs(residuals / (1 - leverages)).max())
        if errors[-1] < accuracy:
            coefficients[0] += ball.value
            whitening = np.linalg.inv(ball.factor)
            return FittedPolynomial(ball.centre, whitening, powers, coefficients, warp)
        if len(z) > most or not min(errors[-_PATIENCE:]) < _PROGRESS * min(errors[:-_PATIENCE]):
            break
        # What the fit would lose without each new term, as a root mean square.
        losses = np.abs(coefficients) / np.linalg.norm(np.linalg.inv(r), axis=1) / len(z) ** 0.5
        new = losses[len(kept) :]
        notable = new >= max(_NOTABLE * accuracy, new.max(initial=0) / 10)
        spare = _SPARE_POINTS // 2 if notable.any() else len(z) // 5
        kept = np.concatenate([kept, powers[len(kept) :][notable]])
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


def _points_for(terms: int) -> int:
    return int(_POINTS_A_TERM * terms) + _SPARE_POINTS


def _candidates(dim: int) -> np.ndarray:
    """In the unit ball, and in its sections. A sphere's shadow crowds toward the rim, as
    Chebyshev's nodes do."""
    rng = np.random.default_rng(0)
    points = rng.standard_normal((_CANDIDATES, dim + 1))
    points[:, 1:] *= np.where(rng.random((_CANDIDATES, dim)) < 0.7, 1.0, 0.1)
    return points[:, 1:] / np.linalg.norm(points, axis=1, keepdims=True)


def _most_informative(candidates: np.ndarray, known: np.ndarray, count: int) -> list[int]:
    """One after another, the rows of the basis at which the fit is least certain."""
    r = np.linalg.qr(np.concatenate([known, 1e-5 * np.eye(known.shape[1])]), mode="r")
    white = linalg.solve_triangular(r, candidates.T, trans="T").T
    chosen: list[int] = []
    for _ in range(count):
        variances = np.vecdot(white, white)
        variances[chosen] = 0
        chosen.append(best := int(variances.argmax()))
        shrinkage = (1 - (1 + variances[best]) ** -0.5) / variances[best]
        white -= np.outer(white @ white[best], shrinkage * white[best])
    return chosen


def _with_successors(powers: np.ndarray) -> np.ndarray:
    """These, and then each mixed term of one degree more whose predecessors are all among them."""
    known, steps = set(map(tuple, powers)), np.eye(powers.shape[1], dtype=int)
    raised = {tuple(term + step) for term in powers for step in steps} - known
    new = [t for t in sorted(raised) if known >= set(map(tuple, t - steps[np.nonzero(t)]))]
    return np.array([*powers, *(term for term in new if np.count_nonzero(term) > 1)])


def _powers(dim: int, degree: int) -> np.ndarray:
    """The constant comes first."""
    terms = itertools.combinations_with_replacement(range(dim + 1), degree)
    return np.array([np.bincount(term, minlength=dim + 1)[1:] for term in terms])


def _basis(z: np.ndarray, powers: np.ndarray, warp: Warp | None = None) -> np.ndarray:
    """A term in several axes takes each in the form that it shares with the others."""
    tables = [chebvander(one, powers.max()) for one in (z, warp.shared(z) if warp else z)]
    table = np.concatenate(tables, axis=-1)
    orders = powers + (powers.max() + 1) * (np.count_nonzero(powers, axis=1, keepdims=True) > 1)
    return math.prod(table[:, axis, own] for axis, own in enumerate(orders.T))  # type: ignore[return-value]
