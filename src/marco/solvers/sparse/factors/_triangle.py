"""A Cholesky factor S = RᵀR whose first columns are sparse and whose last may be dense."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg.blas import dtrsv

from marco.solvers.sparse.factors._substitution import substitute


class Cholesky(NamedTuple):
    """The numbers of a factor. Its sparse part is L D Lᵀ, with ones on L's diagonal."""

    forward: Any  # minus L's entries below the diagonal, column by column, or None to save room
    backward: np.ndarray  # the same, from last to first
    tail: np.ndarray  # R's dense corner. Only the upper triangle counts.
    pivots: np.ndarray  # the squares of R's diagonal. The first that is not positive ends them.


class Triangle:
    """Where the numbers go. Column j eliminates element `order[j]`."""

    def __init__(self, order: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> None:
        self.order, self.size, self.lead = order, len(order), len(starts) - 1
        self.starts, self.rows = starts.astype(np.int32), rows.astype(np.int32)
        self.place = np.argsort(order)
        self._mirror = self.starts[-1] - self.starts[::-1], self.size - 1 - self.rows[::-1]
        self._from_mirror = self.size - 1 - self.place

    @property
    def shapes(self) -> Cholesky:
        entries, corner = (len(self.rows),), (self.size - self.lead,) * 2
        return Cholesky(None, entries, corner, (self.size,))  # type: ignore[arg-type]

    def whiten(self, factor: Cholesky, vector: np.ndarray) -> np.ndarray:
        """R⁻ᵀ vector."""
        x, lead = vector[self.order], self.lead
        forward = factor.backward[::-1] if factor.forward is None else factor.forward
        substitute("csc", self.starts, self.rows, forward, x)
        x[:lead] /= np.sqrt(factor.pivots[:lead])
        if lead < self.size:
            x[lead:] = dtrsv(factor.tail.T, x[lead:], lower=True)
        return x

    def apply_root(self, factor: Cholesky, white: np.ndarray) -> np.ndarray:
        """R⁻¹ white."""
        x, lead, corner = np.empty(self.size), self.lead, self.size - self.lead
        x[corner:] = (white[:lead] / np.sqrt(factor.pivots[:lead]))[::-1]
        if corner:
            x[:corner] = dtrsv(factor.tail.T, white[lead:], lower=True, trans=1)[::-1]
        substitute("csr", *self._mirror, factor.backward, x)
        return x[self._from_mirror]

    def solve(self, factor: Cholesky, corner: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """S⁻¹ columns, given its dense `corner`."""
        x, lead, width = columns.take(self.order, axis=0), self.lead, self.size - self.lead
        substitute("csc", self.starts, self.rows, factor.forward, x)
        mirrored = np.empty_like(x)
        mirrored[:width] = (corner @ x[lead:])[::-1]
        np.divide(x[:lead], factor.pivots[:lead, None], out=mirrored[width:][::-1])
        substitute("csr", *self._mirror, factor.backward, mirrored)
        return mirrored.take(self._from_mirror, axis=0)


def packed(lower: np.ndarray, tail: np.ndarray, pivots: np.ndarray) -> Cholesky:
    """It takes `lower` over."""
    forward = np.negative(lower, out=lower)
    return Cholesky(forward, forward[::-1].copy(), tail, pivots)


class Engine(Protocol):
    """Factorises matrices of one pattern, from several threads at once."""

    triangle: Triangle
    work: float
    structure: str  # in words for the user

    def factorise(self, entries: np.ndarray) -> Cholesky:
        """From the upper triangle's entries, in the order of the pattern."""
