"""Cheap approximations of H = AᵀA + αQ, in which AᵀA is made diagonal in one basis or another."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse

from marco.solvers.operators._own_prior import factorise
from marco.solvers.operators._priors import cosine_work, cosines
from marco.solvers.operators._problem import Problem

PROBES, BLOCK = 96, 16
DRIFT = np.log(2)  # of α, before a sparse factor is made anew
FAINT = 1e-3  # of AᵀA's diagonal, for an operator that sees little of x
MOST_FACTORED = 2**18  # points of a plane. In three dimensions a factor fills in far sooner.


class Preconditioner(NamedTuple):
    name: str
    at: Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]]  # each column's α -> M⁻¹
    work: float


def candidates(problem: Problem, rng: np.random.Generator) -> Iterator[Preconditioner]:
    prior, lanes = problem.prior, problem.operator.lanes
    shape, size = prior.shape, len(prior.null)
    # For white ξ, the squares of Aᵀξ average to the diagonal of AᵀA, in any basis.
    by_pixel, by_cosine = np.zeros((2, size, lanes))
    width = BLOCK if lanes == 1 else lanes
    for _ in range(PROBES * lanes // width):
        probes = problem.adjoint(rng.choice([-1.0, 1.0], (problem.rows, width)))
        for total, values in ((by_pixel, probes), (by_cosine, cosines(shape, probes))):
            total += (values**2).reshape(size, lanes, -1).sum(axis=2) / PROBES
    if prior.cosine_spectrum is None:
        rough = prior.precision @ prior.unwhiten(rng.standard_normal((prior.rank, 2 * BLOCK)))
        spectrum = np.mean(cosines(shape, rough) ** 2, axis=1, keepdims=True)
    else:
        spectrum = prior.cosine_spectrum[:, None]

    def cosine(ratio: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        inverse = 1 / (by_cosine + ratio * spectrum)
        return lambda residual: cosines(shape, inverse * cosines(shape, residual), fft.idctn)

    def diagonal(ratio: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        inverse = 1 / (by_pixel + ratio * prior.precision.diagonal()[:, None])
        return lambda residual: inverse * residual

    yield Preconditioner("cosine", cosine, 2 * cosine_work(size))
    yield Preconditioner("diagonal", diagonal, 0)
    if prior.name == "sparse":
        yield _factored("sparse", by_pixel.mean(axis=1), prior.precision, prior.work)
        yield _factored("prior", FAINT * by_pixel.mean(axis=1), prior.precision, prior.work)
    elif prior.name == "Laplacian" and len(shape) < 3 and size <= MOST_FACTORED:
        yield _factored("sparse", by_pixel.mean(axis=1), prior.precision, 4 * cosine_work(size))


def _factored(name: str, diagonal: np.ndarray, precision: Any, work: float) -> Preconditioner:
    kept: list[Any] = [np.inf, None]

    def at(ratio: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        middle = np.log(ratio).mean()
        if abs(middle - kept[0]) > DRIFT:
            matrix = sparse.diags_array(diagonal) + np.exp(middle) * precision
            kept[:] = middle, factorise(matrix + 1e-12 * sparse.diags_array(matrix.diagonal()))
        solve = kept[1].solve
        return lambda residual: np.ascontiguousarray(solve(residual))

    return Preconditioner(name, at, work)
