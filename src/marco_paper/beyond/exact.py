"""The exact posterior of a y of two numbers, by the trapezoidal rule."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from marco_paper.errors import StudyError

_POINTS, _DEPTH = 61, 20.0  # along each axis; and nats below the peak, where the grid ends
_MOST_ROUNDS = 40


class GridPosterior(NamedTuple):
    points: np.ndarray  # [point, 2]
    weights: np.ndarray  # they sum to one

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of `values`, which are [point, ...]."""
        mean = self.weights @ values
        return mean, np.sqrt(self.weights @ (values - mean) ** 2)

    def summary(self) -> dict[str, np.ndarray]:
        return dict(zip(("y_mean", "y_sd"), self.moments(self.points), strict=True))


def posterior(log_density: Callable[[np.ndarray], np.ndarray], reach: float) -> GridPosterior:
    """The box starts within `reach` of zero, and closes in on the mass or moves out to it."""
    low, high = np.full(2, -reach), np.full(2, reach)
    for _ in range(_MOST_ROUNDS):
        axes = np.linspace(low, high, _POINTS).T
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        values = np.array([log_density(row) for row in points])
        inside = np.argwhere(values > values.max() - _DEPTH)
        first, last = inside.min(axis=0) - 1, inside.max(axis=0) + 1
        if (first >= 0).all() and (last < _POINTS).all() and (last - first > _POINTS / 2).all():
            weights = np.exp(values - values.max()).ravel()
            return GridPosterior(points.reshape(-1, 2), weights / weights.sum())
        below, above = first < 0, last >= _POINTS
        first = np.where(below, -_POINTS, np.where(above, 0, first - 1))
        last = np.where(above, 2 * _POINTS, np.where(below, _POINTS - 1, last + 1))
        low, high = (low + end * (high - low) / (_POINTS - 1) for end in (first, last))
    raise StudyError("The exact posterior does not fall off. Raise the experiment's size.")
