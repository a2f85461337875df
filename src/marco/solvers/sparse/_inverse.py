"""P⁻¹ from a factorisation: on many columns at once, and at the entries of P's own pattern."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from marco.solvers.sparse._system import Root, System
from marco.solvers.sparse.factors._substitution import substitute
from marco.solvers.sparse.factors._triangle import Triangle
from marco.symbolic._polynomial import MAX_ENTRIES, spans


class Inverse:
    """S⁻¹ and a term of low rank. See `_system`."""

    def __init__(self, system: System, root: Root) -> None:
        self._triangle, cholesky = system.triangle, root.cholesky
        self.cholesky = cholesky._replace(forward=cholesky.backward[::-1].copy())
        self.corner = inverse_from(cholesky.tail)
        inner = root.correction + np.eye(len(root.basis))
        coloured = [system.triangle.apply_root(cholesky, row) for row in root.basis]
        self.left = np.reshape(coloured, root.basis.shape).T
        self.right = (inner @ inner.T - np.eye(len(inner))) @ self.left.T

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        found = self._triangle.solve(self.cholesky, self.corner, columns)
        return found + self.left @ (self.right @ columns) if len(self.right) else found


def solve_cost(triangle: Triangle) -> float:
    """For each column, in the units of a `Plan`."""
    return 2.0 * len(triangle.rows) + (triangle.size - triangle.lead) ** 2 / 8


class SelectedInverse:
    """Takahashi's recurrences give S⁻¹ wherever the factor has an entry, from the last column back:

        Z[i, j] = δ[i, j] / d[j] − Σ L[k, j] Z[i, k],    over the k > j in column j.

    They are one triangular system in those entries, which is laid out once.
    """

    def __init__(self, system: System) -> None:
        self._system, self._triangle = system, system.triangle
        self._counts = np.diff(system.triangle.starts).astype(np.int64)
        self.affordable = bool(np.sum(self._counts * (self._counts + 1)) <= MAX_ENTRIES)

    def __call__(self, inverse: Inverse) -> np.ndarray:
        """The entries of P⁻¹, in the order of the pattern."""
        starts, index, source, diagonal, wanted = self._layout
        cholesky, corner = inverse.cholesky, inverse.corner
        z = np.zeros(corner.size + len(starts) - 1)
        z[: corner.size], z[diagonal] = corner.ravel(), 1 / cholesky.pivots[: len(diagonal)]
        substitute("csr", starts, index, cholesky.forward[source], z)
        i, j = self._system.pattern.tocoo().coords
        return z[wanted] + np.einsum("ek,ke->e", inverse.left[i], inverse.right[:, j])

    @cached_property
    def _layout(self) -> tuple[np.ndarray, ...]:
        """Z is the dense corner, and then each column from the last, from the bottom up."""
        triangle, counts = self._triangle, self._counts
        lead, size, width = triangle.lead, triangle.size, triangle.size - triangle.lead
        # An offset of 0 is the diagonal, and 1 the first entry below it.
        column, offset = (part[::-1] for part in spans(np.zeros(lead, np.int64), counts + 1))
        below = np.append(triangle.rows, 0)[triangle.starts[column] + offset - 1]
        row = np.where(offset > 0, below, column)
        rising = -(column * size + row)

        def place(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            low, high = np.minimum(i, j).astype(np.int64), np.maximum(i, j)
            found = np.searchsorted(rising, -(low * size + high))
            return np.where(low < lead, width**2 + found, (low - lead) * width + high - lead)

        entry, source = spans(triangle.starts[column], counts[column])
        index = place(row[entry], triangle.rows[source])
        starts = np.concatenate([[0], np.cumsum(counts[column])])
        diagonal = place(np.arange(lead), np.arange(lead))
        wanted = place(*triangle.place[np.stack(self._system.pattern.tocoo().coords)])
        return tuple(part.astype(np.int32) for part in (starts, index, source, diagonal, wanted))


def inverse_from(upper: np.ndarray) -> np.ndarray:
    """(RᵀR)⁻¹."""
    if not len(upper):
        return upper
    half = np.triu(lapack.dpotri(upper.T, lower=True)[0].T)
    return half + np.triu(half, 1).T
