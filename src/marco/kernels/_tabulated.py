"""Densities on a line, tabulated so closely that they make almost perfect proposals."""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel, ndtr, ndtri

REACH = 150  # to either side, in steps of one before any is halved
HALVINGS = 16
ERROR = 0.02  # of the log-density, in the middle of a cell that is then halved a last time
NEGLIGIBLE, DEEPEST = 30.0, 600.0
FARTHEST = 7.5  # a normal score that the floats can still tell from infinity


class Tabulated:
    """One density a row, log-linear between shared nodes. Points are [row, any number].

    Args:
        log_density: [node] -> [row, node], up to a constant in each row.
        centre: Within `REACH` of all the mass.
    """

    def __init__(self, log_density: Callable[[np.ndarray], np.ndarray], centre: float) -> None:
        nodes = centre + np.arange(-REACH, REACH + 1.0)
        values, cells = log_density(nodes), np.arange(2 * REACH)
        for _ in range(HALVINGS):
            middles = (nodes[cells] + nodes[cells + 1]) / 2
            left, middle, right = values[:, cells], log_density(middles), values[:, cells + 1]
            nodes = np.insert(nodes, cells + 1, middles)
            values = np.insert(values, cells + 1, middle, axis=1)
            error = abs(middle - (left + right) / 2)
            highest = np.maximum(np.maximum(left, right), middle) + error
            rough = (error > ERROR) & (highest > values.max(axis=1, keepdims=True) - NEGLIGIBLE)
            halves = (cells + np.arange(len(cells)))[rough.any(axis=0)]
            cells = np.column_stack([halves, halves + 1]).ravel()
            if not len(cells):
                break
        values = np.maximum(values - values.max(axis=1, keepdims=True), -DEEPEST)
        rises = np.diff(values)
        self._rises = np.where(abs(rises) < 1e-9, 1e-9, rises)
        self._nodes, self._widths, self._values = nodes, np.diff(nodes), values
        masses = self._widths * np.exp(values[:, :-1]) * exprel(self._rises)
        self._masses = masses / masses.sum(axis=1, keepdims=True)
        self._below = np.cumsum(self._masses, axis=1) - self._masses
        self._rows = np.arange(len(values))[:, None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        cells, shares = self._place(points)
        return self._values[self._rows, cells] + shares * self._rises[self._rows, cells]

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        pairs = zip(np.maximum.accumulate(self._below, axis=1), levels, strict=True)
        cells = np.array([np.searchsorted(*pair, side="right") - 1 for pair in pairs])
        at = self._rows, cells
        within = ((levels - self._below[at]) / self._masses[at]).clip(0, 1 - 1e-16)
        shares = np.log1p(within * np.expm1(self._rises[at])) / self._rises[at]
        return self._nodes[cells] + shares * self._widths[cells]

    def overrelaxed(self, points: np.ndarray, keep: float, rng: np.random.Generator) -> np.ndarray:
        """A reversible move whose normal scores have the correlation `keep` (Adler, 1981)."""
        cells, shares = self._place(points)
        at = self._rows, cells
        within = np.expm1(shares * self._rises[at]) / np.expm1(self._rises[at])
        levels = (self._below[at] + within * self._masses[at]).clip(0, 1)
        scores = keep * ndtri(levels).clip(-FARTHEST, FARTHEST)
        return self.quantile(ndtr(scores + np.sqrt(1 - keep**2) * rng.normal(size=points.shape)))

    def _place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = (np.searchsorted(self._nodes, points) - 1).clip(0, len(self._widths) - 1)
        return cells, ((points - self._nodes[cells]) / self._widths[cells]).clip(0, 1)
