"""Densities on a line, tabulated so closely that they make almost perfect proposals."""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel, ndtr, ndtri

HALVINGS = 24
ERROR = 0.02  # of the log density, in the middle of a cell that is then halved a last time
# Falls of the log density: with no mass, with no mode hidden nearby, and the most that exp allows.
NEGLIGIBLE, REMOTE, DEEPEST = 30.0, 1e9, 600.0
FARTHEST = 7.5  # a normal score that the floats can still tell from infinity


class Tabulated:
    """One density a row, log-linear between shared nodes. Points are [row, any number].

    Args:
        nodes: In rising order. There is no mass outside them.
        values: The log densities [row, node], up to a constant in each row.
    """

    def __init__(self, nodes: np.ndarray, values: np.ndarray) -> None:
        values = np.maximum(values - values.max(axis=1, keepdims=True), -DEEPEST)
        rises = np.diff(values)
        self._rises = np.where(abs(rises) < 1e-9, 1e-9, rises)
        self._nodes, self._widths = nodes, np.diff(nodes)
        masses = self._widths * np.exp(values[:, :-1]) * exprel(self._rises)
        total = masses.sum(axis=1, keepdims=True)
        self._masses, self._values = masses / total, values - np.log(total)
        self._below = np.cumsum(self._masses, axis=1) - self._masses
        self._rows = np.arange(len(values))[:, None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        cells, shares = self._place(points)
        found = self._values[self._rows, cells] + shares * self._rises[self._rows, cells]
        return np.where((self._nodes[0] <= points) & (points <= self._nodes[-1]), found, -np.inf)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        pairs = zip(np.maximum.accumulate(self._below, axis=1), levels, strict=True)
        cells = np.array([np.searchsorted(*pair, side="right") - 1 for pair in pairs])
        at = self._rows, cells
        within = ((levels - self._below[at]) / self._masses[at]).clip(0, 1 - 1e-16)
        shares = np.log1p(within * np.expm1(self._rises[at])) / self._rises[at]
        return self._nodes[cells] + shares * self._widths[cells]

    def overrelaxed(
        self, points: np.ndarray, correlation: float, rng: np.random.Generator
    ) -> np.ndarray:
        """A reversible move whose normal scores have this correlation (Adler, 1981)."""
        cells, shares = self._place(points)
        at = self._rows, cells
        within = np.expm1(shares * self._rises[at]) / np.expm1(self._rises[at])
        levels = (self._below[at] + within * self._masses[at]).clip(0, 1)
        scores = correlation * ndtri(levels).clip(-FARTHEST, FARTHEST)
        scores += np.sqrt(1 - correlation**2) * rng.normal(size=points.shape)
        return self.quantile(ndtr(scores))

    def _place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = (np.searchsorted(self._nodes, points) - 1).clip(0, len(self._widths) - 1)
        return cells, ((points - self._nodes[cells]) / self._widths[cells]).clip(0, 1)


def tabulate(log_density: Callable[[np.ndarray], np.ndarray], nodes: np.ndarray) -> Tabulated:
    """Halves each cell that may hold mass, until `log_density` is straight in it.

    Args:
        log_density: [node] -> [row, node]. Where it overflows, there is no mass.
        nodes: The first ones. They may be far apart where `log_density` is concave.
    """

    def finite(nodes: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = log_density(nodes)
        return np.where(np.isfinite(values), values, -np.finfo(float).max)

    values, cells = finite(nodes), np.arange(len(nodes) - 1)
    for _ in range(HALVINGS):
        middles = (nodes[cells] + nodes[cells + 1]) / 2
        nodes = np.insert(nodes, cells + 1, middles)
        values = np.insert(values, cells + 1, finite(middles), axis=1)
        cells += np.arange(len(cells))  # each one's left half
        falls = np.minimum(values.max(axis=1, keepdims=True) - values, REMOTE)
        left, middle, right = (falls[:, cells + i] for i in range(3))
        error = abs(middle - (left + right) / 2)
        rough = (error > ERROR) & (np.minimum(np.minimum(left, right), middle) < NEGLIGIBLE + error)
        cells = (cells[rough.any(axis=0), None] + np.arange(2)).ravel()
        if not len(cells):
            break
    return Tabulated(nodes, values)
