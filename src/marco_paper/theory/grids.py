"""Targets on a finite grid, where a Markov kernel is a matrix."""

from typing import NamedTuple

import numpy as np


class Grid(NamedTuple):
    """p(x, y) = conditional[j, i] marginal[j] at (x[i], y[j]). State number: j len(x) + i."""

    x: np.ndarray
    y: np.ndarray
    marginal: np.ndarray
    conditional: np.ndarray

    @property
    def joint(self) -> np.ndarray:
        return self.lift(self.marginal)

    def lift(self, law_of_y: np.ndarray) -> np.ndarray:
        """The law of the state when y has the given law and x is drawn from p(x | y)."""
        return (law_of_y[:, None] * self.conditional).ravel()

    def project(self, law: np.ndarray) -> np.ndarray:
        """The law of y, given the law of the state."""
        return law.reshape(self.conditional.shape).sum(axis=1)


def grids(x_points: int = 17, y_points: int = 19) -> dict[str, Grid]:
    """A funnel, a Gaussian with correlation 0.9, and a mixture of two modes."""
    x, y = np.linspace(-4, 4, x_points), np.linspace(-3, 3, y_points)
    column = y[:, None]
    two_modes = 0.4 * _bell(y, -1.8, 0.45) + 0.6 * _bell(y, 1.8, 0.45)
    weights = {
        "funnel": (_bell(y, 0, 1.5), _bell(x, 0, np.exp(column / 2))),
        "gaussian": (_bell(y, 0, 1), _bell(x, 0.9 * column, np.sqrt(1 - 0.9**2))),
        "two_modes": (two_modes, _bell(x, column, 0.6)),
    }
    return {
        name: Grid(x, y, _normalised(marginal), _normalised(conditional))
        for name, (marginal, conditional) in weights.items()
    }


def _bell(at: np.ndarray, mean: float | np.ndarray, sd: float | np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * ((at - mean) / sd) ** 2)


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)
