"""B's singular values and vectors, which give the marginal and the conditional for every α."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from marco.solvers._conjugate import dots
from marco.solvers.operators._problem import PROBES, Problem

EPSILON = 10 * np.finfo(float).eps
BLOCK = 64
# From 32 Gaussian probes, a squared norm is 8 times too small with probability under 1e-8.
FIRST_RANK, SAFETY = 32, 8.0


class Spectrum(NamedTuple):
    """B = U diag(√values) basis + E, where E is zero along the rows of `basis`."""

    values: np.ndarray
    basis: np.ndarray  # [value, z], orthonormal
    along: np.ndarray  # Uᵀd
    remainder: float  # the squared length of the rest of d
    coupling: np.ndarray  # [null direction, z]: what the projection took from A L
    left_out: float = 0.0  # bounds ‖E‖², in the Frobenius norm

    def misfit(self, ratio: Any) -> Any:
        """dᵀ(I + BBᵀ/α)⁻¹d. `ratio` may be traced."""
        ratio = ratio[..., None]
        return self.remainder + (ratio / (ratio + self.values)) @ self.along**2

    def log_determinant(self, ratio: Any, xp: Any = np) -> Any:
        return xp.log1p(self.values / ratio[..., None]).sum(axis=-1)

    def draw(self, problem: Problem, noise: Any, ratio: Any, normals: np.ndarray) -> np.ndarray:
        """An x for each row of `normals`, or the mean for zeros."""
        return self._draw(problem, noise, ratio, normals)[0].T

    def error(self, problem: Problem, noise: float, ratio: float) -> float:
        """How far the conditional is from the operator's own, in sds, by `forward` alone.

        Along a draw's offset from the mean, the true log density has the slope 0 at the mean, and
        the curvature −‖normals‖². The slopes' root mean square is the mean's error, √(λ eᵀHe).
        """
        normals = np.random.default_rng(0).standard_normal((1 + PROBES, len(problem.prior.null)))
        normals[0] = 0
        x, z = self._draw(problem, np.array([noise]), np.array([ratio]), normals)
        x[:, 1:] -= x[:, :1]
        z[:, 1:] -= z[:, :1]
        terms = np.vstack([problem.forward(x), np.sqrt(ratio) * z])
        terms[: problem.rows, :1] -= problem.data.values
        terms *= np.sqrt(noise)
        squares = dots(terms, terms)
        slopes = terms[:, 0] @ terms[:, 1:]
        curvatures = (squares - dots(normals.T, normals.T))[1:] / 2
        # An error in the misfit moves λ, whose relative sd is √(2 / count).
        misfit = noise * self.misfit(np.array(ratio))
        shift = (squares[0] - misfit) / max(misfit, problem.count) * np.sqrt(problem.count / 2)
        return float(np.sqrt(np.max([np.mean(slopes**2), np.mean(curvatures**2), shift**2])))

    def _draw(self, problem: Problem, noise: Any, ratio: Any, normals: np.ndarray) -> tuple:
        """x and z, a column each.

        z is a function of BᵀB times the normals, so the signs of the basis do not enter.
        """
        z, flat = np.split(normals / np.sqrt(noise)[:, None], [problem.prior.rank], axis=1)
        total = self.values + ratio[:, None]
        # The prior's sd, where the basis leaves something out. A vague one would swamp the rest.
        outside = (len(self.values) < problem.prior.rank) / np.sqrt(ratio)[:, None]
        shrunk = (1 / np.sqrt(total) - outside) * (z @ self.basis.T)
        z = outside * z
        z += (np.sqrt(self.values) * self.along / total + shrunk) @ self.basis
        unexplained = problem.image[0].T @ problem.data.values + (flat - z @ self.coupling.T).T
        return problem.prior.unwhiten(z.T) + problem.flat_part(unexplained), z.T


def restricted(problem: Problem, basis: np.ndarray, image: np.ndarray, coupling: Any) -> Spectrum:
    """B's spectrum on the orthonormal rows of `basis`, where `image` = B basisᵀ."""
    spectrum = _by_svd(problem, image, coupling)
    return spectrum._replace(basis=spectrum.basis @ basis)


def whole(
    problem: Problem, with_adjoint: bool, by_svd: bool, bar: Callable[[int], Any]
) -> Spectrum:
    """One decomposition, on the smaller side. Without the adjoint it is exact for `forward`."""
    rows, rank, prior = problem.rows, problem.prior.rank, problem.prior
    matrix, by_rows = np.empty((rows, rank)), with_adjoint and rows < rank
    count = rows if by_rows else rank
    with bar(count) as progress:
        for block in _blocks(count):
            units = np.eye(count, block.stop - block.start, -block.start)
            if by_rows:
                matrix[block] = prior.unwhiten_adjoint(problem.adjoint(units)).T
            else:
                matrix[:, block] = problem.forward(prior.unwhiten(units))
            progress.update(units.shape[1])
    coupling = problem.image[0].T @ matrix
    for block in _blocks(rows if len(coupling) else 0):
        matrix[block] -= problem.image[0][block] @ coupling
    return (_by_svd if by_svd else _by_gram)(problem, matrix, coupling)


def growing(problem: Problem) -> Iterator[Spectrum]:
    """Spectra of rising rank, by the randomised range finder of Halko et al. (2011).

    The probes that widen the basis first serve to bound what it leaves out.
    """
    rng, prior = np.random.default_rng(1), problem.prior
    coupling = np.empty((0, prior.rank))
    if problem.image.size:
        coupling = prior.unwhiten_adjoint(problem.adjoint(problem.image[0])).T
    basis, image = np.empty((0, prior.rank)), np.empty((problem.rows, 0))
    while True:
        count = max(FIRST_RANK, len(basis) // 2)
        new = problem.standard_adjoint(rng.standard_normal((problem.rows, count)))
        new -= basis.T @ (basis @ new)
        if len(basis):
            left_out = SAFETY * float(np.sum(new**2)) / count
            yield restricted(problem, basis, image, coupling)._replace(left_out=left_out)
        for _ in range(2):  # what is left may be rounding, which is not orthogonal to the basis
            new = np.linalg.qr(new).Q
            new -= basis.T @ (basis @ new)
        new = np.linalg.qr(new).Q
        basis, image = np.vstack([basis, new.T]), np.hstack([image, problem.standard(new)])


def _blocks(count: int, width: int = BLOCK) -> list[slice]:
    return [slice(first, min(first + width, count)) for first in range(0, count, width)]


def _by_svd(problem: Problem, matrix: np.ndarray, coupling: np.ndarray) -> Spectrum:
    left, roots, basis = np.linalg.svd(matrix, full_matrices=False)
    kept, data = roots > EPSILON * roots[0], problem.project(problem.data.values)[:, 0]
    along = (data @ left)[kept]
    remainder = np.sum((data - left[:, kept] @ along) ** 2)
    return Spectrum(roots[kept] ** 2, basis[kept], along, remainder, coupling)


def _by_gram(problem: Problem, matrix: np.ndarray, coupling: np.ndarray) -> Spectrum:
    """Several times faster than an SVD, with half of the digits. Overwrites `matrix`."""
    wide, data = len(matrix) <= matrix.shape[1], problem.project(problem.data.values)[:, 0]
    gram = matrix @ matrix.T if wide else matrix.T @ matrix
    values, vectors = linalg.eigh(gram.T, overwrite_a=True, check_finite=False, driver="evd")
    least = EPSILON * values[-1]
    first = np.searchsorted(values, least)
    values, vectors = values[first:], vectors[:, first:]
    if not wide:
        along = data @ matrix @ vectors / np.sqrt(values)
        # ‖d‖² − ‖along‖² would lose precise data's residual. So take the misfit of an actual fit,
        # at a ratio above the rounding of the values, less the share that `along` has in it.
        ratio = 1e4 * least
        z = vectors @ (np.sqrt(values) * along / (values + ratio))
        misfit = np.sum((data - matrix @ z) ** 2) + ratio * z @ z
        remainder = max(misfit - ratio / (values + ratio) @ along**2, 0)
        return Spectrum(values, vectors.T, along, remainder, coupling)
    along = data @ vectors
    remainder = np.sum((data - vectors @ along) ** 2)
    vectors /= np.sqrt(values)
    for block in _blocks(matrix.shape[1], 16 * BLOCK):
        matrix[: len(values), block] = vectors.T @ matrix[:, block]
    return Spectrum(values, matrix[: len(values)], along, remainder, coupling)
