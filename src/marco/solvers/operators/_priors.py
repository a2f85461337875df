"""The prior x ~ N(0, (δQ)⁻¹), flat along Q's null space: white, or a Laplacian on a grid."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse

from marco.solvers._conjugate import Action
from marco.solvers.operators._operator import SLOWER, Shape


class GaussianPrior(NamedTuple):
    """x = L z + N c, with LᵀQL = I and QN = 0. So z is white, and c is flat."""

    name: str
    shape: Shape
    precision: Any  # Q, sparse
    null: np.ndarray  # N, orthonormal
    unwhiten: Action  # L
    unwhiten_adjoint: Action
    work: float  # of L
    cosine_spectrum: np.ndarray | None = None  # Q's eigenvalues, if the DCT diagonalises it

    @property
    def rank(self) -> int:
        return self.null.shape[0] - self.null.shape[1]

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return self.unwhiten_adjoint(self.precision @ x)


def cosines(shape: Shape, columns: np.ndarray, transform: Any = fft.dctn) -> np.ndarray:
    """The orthonormal DCT-II of each column, or with `fft.idctn` its inverse."""
    grids = columns.reshape(*shape, -1)
    return transform(grids, axes=range(len(shape)), norm="ortho").reshape(columns.shape)


def cosine_work(size: int) -> float:
    return SLOWER * 4 * size * math.log2(2 * size)


def white(shape: Shape) -> GaussianPrior:
    size = math.prod(shape)
    unit, null = sparse.eye_array(size, format="csr"), np.empty((size, 0))
    return GaussianPrior("white", shape, unit, null, np.asarray, np.asarray, 0, np.ones(size))


def laplacian(shape: Shape) -> GaussianPrior:
    """Q = DᵀD, where D takes the difference of each pair of neighbours."""
    size = math.prod(shape)
    if len(shape) > 3 or size == 1:
        raise ValueError(
            f'prior="laplacian" needs a grid of one to three dimensions and several points, and '
            f'x has shape {shape}. Pass prior="identity", or your own sparse precision.'
        )
    terms = []
    for axis, length in enumerate(shape):
        unit = sparse.eye_array(length, format="csr")
        steps = unit[1:] - unit[:-1]
        factors = [sparse.eye_array(other) for other in shape]
        factors[axis] = steps.T @ steps
        terms.append(reduce(sparse.kron, factors))
    precision = sparse.csr_array(sum(terms))
    precision.eliminate_zeros()
    along = [4 * np.sin(np.pi * np.arange(length) / (2 * length)) ** 2 for length in shape]
    spectrum = reduce(np.add.outer, along).ravel()
    sds = spectrum[1:, None] ** -0.5  # the first cosine is the constant

    def unwhiten(z: np.ndarray) -> np.ndarray:
        weights = np.zeros((size, z.shape[1]))
        np.multiply(sds, z, out=weights[1:])
        return cosines(shape, weights, fft.idctn)

    def unwhiten_adjoint(x: np.ndarray) -> np.ndarray:
        return sds * cosines(shape, x)[1:]

    null, work = np.full((size, 1), size**-0.5), cosine_work(size)
    return GaussianPrior(
        "Laplacian", shape, precision, null, unwhiten, unwhiten_adjoint, work, spectrum
    )
