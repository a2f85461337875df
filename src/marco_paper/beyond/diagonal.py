"""The tomography posterior in a basis that makes it diagonal. It owes nothing to the library.

x is a constant, under a flat prior, plus a part whose coordinates z are N(0, I / δ). With the
constant integrated out, z given y = (log λ, log δ) has the precision λ `values` + δ, and the mean
λ `pull` over that. Directions that the basis leaves out are not seen by the data.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg

from marco_paper.beyond.projection import PRIORS, projector

SHAPES, RATES = np.transpose(list(PRIORS.values()))
_ROUNDING = 1e-12  # of the largest eigenvalue


class Diagonal(NamedTuple):
    values: np.ndarray
    pull: np.ndarray
    energy: float  # of the data, less what a constant explains
    rows: int
    basis: np.ndarray  # [direction, cosine], without the constant
    level: np.ndarray  # the constant's conditional mean is level[0] − level[1:] · (z @ basis)
    level_sd: float  # where λ is one

    def misfit(self, y: Any, xp: Any = np) -> Any:
        ratio = xp.exp(y[..., 1:] - y[..., :1])
        return self.energy - xp.sum(self.pull**2 / (self.values + ratio), axis=-1)

    def log_marginal(self, y: Any, xp: Any = np, misfit: Any = None) -> Any:
        misfit = self.misfit(y, xp) if misfit is None else misfit
        determinant = xp.sum(xp.log1p(self.values * xp.exp(y[..., :1] - y[..., 1:])), axis=-1)
        twice = (self.rows - 1) * y[..., 0] - xp.exp(y[..., 0]) * misfit - determinant
        return twice / 2 + y @ SHAPES - xp.exp(y) @ RATES

    def conditional(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd of z."""
        noise, prior = np.exp(y[..., :1]), np.exp(y[..., 1:])
        precision = noise * self.values + prior
        return noise * self.pull / precision, precision**-0.5

    def pixels(self, cosines: np.ndarray, level_error: Any = 0.0) -> np.ndarray:
        """[draw, pixel]. `level_error` is the constant's distance from its conditional mean."""
        side = round(len(self.level) ** 0.5)
        level = self.level[0] - cosines @ self.level[1:] + self.level_sd * level_error
        scaled = np.column_stack([side * level, cosines * _scales(side)])
        images = fft.idctn(scaled.reshape(-1, side, side), axes=(1, 2), norm="ortho")
        return images.reshape(len(cosines), -1)


def _scales(side: int) -> np.ndarray:
    """The cosines' prior sds where δ is one: they are the Laplacian's eigenvectors."""
    line = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    return np.add.outer(line, line).ravel()[1:] ** -0.5


def diagonalise(side: int, data: np.ndarray) -> Diagonal:
    matrix = projector(side).toarray().reshape(-1, side, side)
    matrix = fft.dctn(matrix, axes=(1, 2), norm="ortho", overwrite_x=True).reshape(len(data), -1)
    flat = side * matrix[:, 0]
    matrix = matrix[:, 1:] * _scales(side)
    level = np.append(flat @ data, flat @ matrix) / (flat @ flat)
    matrix -= np.outer(flat, level[1:])
    data = data - level[0] * flat
    if len(data) > side**2:
        values, vectors = linalg.eigh(matrix.T @ matrix, driver="evd")
        values, basis = np.maximum(values, 0), vectors.T
    else:
        values, vectors = linalg.eigh(matrix @ matrix.T, driver="evd")
        seen = values > _ROUNDING * values[-1]
        values, basis = values[seen], (vectors[:, seen] / np.sqrt(values[seen])).T @ matrix
    pull = basis @ (data @ matrix)
    return Diagonal(values, pull, data @ data, len(data), basis, level, (flat @ flat) ** -0.5)
