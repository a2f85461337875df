"""A polynomial through the values that warm-up has paid for: a surrogate that costs nothing."""

import math
from itertools import combinations_with_replacement

import numpy as np

RADIUS = 5.0  # in sds. Beyond it a polynomial says nothing, and only plain steps go there.
MOST_DEGREE, POINTS_PER_TERM = 4, 4


class Surface:
    """One fit around each chain's centre, so that chains in different modes do no harm."""

    def __init__(
        self, points: np.ndarray, values: np.ndarray, centres: np.ndarray, root: np.ndarray
    ) -> None:
        self._centres, self._whiten = centres, np.linalg.inv(root).T
        offsets = [(points - centre) @ self._whiten for centre in centres]
        near = [(np.linalg.norm(z, axis=1) < RADIUS) & np.isfinite(values) for z in offsets]
        dim, fewest = len(root), min(map(np.sum, near))
        degrees = range(MOST_DEGREE + 1)
        affordable = [d for d in degrees if POINTS_PER_TERM * math.comb(dim + d, d) <= fewest]
        self.degree = max(affordable, default=0)
        products = combinations_with_replacement(range(dim + 1), self.degree)
        self._powers = np.array([[term.count(axis) for axis in range(dim)] for term in products])
        pairs = zip(offsets, near, strict=True)
        self._weights = np.array(
            [np.linalg.lstsq(self._terms(z[i]), values[i])[0] for z, i in pairs]
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """At one point for each chain."""
        z = (points - self._centres) @ self._whiten
        values = np.sum(self._terms(z) * self._weights, axis=1)
        return np.where(np.linalg.norm(z, axis=1) < RADIUS, values, -np.inf)

    def _terms(self, z: np.ndarray) -> np.ndarray:
        return np.prod(z[:, None] ** self._powers, axis=2)
