"""A summit of a density, with the Gaussian that fits it."""

from typing import NamedTuple

import numpy as np


class Mode(NamedTuple):
    centre: np.ndarray
    value: float
    factor: np.ndarray  # the covariance is factor @ factor.T
    settled: bool  # the search converged
    finds: int = 1  # how many starts led here

    @property
    def log_mass(self) -> float:
        return self.value + np.linalg.slogdet(self.factor)[1]

    @property
    def sds(self) -> np.ndarray:
        return np.linalg.norm(self.factor, axis=1)

    def whiten(self, positions: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factor, (positions - self.centre).T).T

    def place(self, z: np.ndarray) -> np.ndarray:
        return self.centre + z @ self.factor.T


def nearest(modes: list[Mode], points: np.ndarray) -> np.ndarray:
    """For each point, the number of the mode whose Gaussian is highest there."""
    return np.argmax([m.value - np.sum(m.whiten(points) ** 2, axis=1) / 2 for m in modes], axis=0)
