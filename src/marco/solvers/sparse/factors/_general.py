"""Any pattern: QDLDL's factorisation, in the order of approximate minimum degree."""

from typing import Any

import numpy as np
from scipy import sparse

from marco.solvers.sparse.factors._triangle import Cholesky, Triangle, packed


def cost(counts: np.ndarray) -> float:
    """From the number of entries in each column of the factor."""
    return float(np.sum(counts * (2.0 * counts + 80)))


class General:
    """An `Engine`."""

    def __init__(self, pattern: sparse.csc_array) -> None:
        self._pattern = pattern
        self._idle = [self._analyse()]  # a thread needs a workspace of its own
        lower, _, order = self._idle[0].factors()
        self.triangle = Triangle(np.asarray(order, np.int64), lower.indptr, lower.indices)
        self.work = cost(np.diff(lower.indptr))
        self.structure = f"{len(order):,} unknowns, whose sparse factor has {lower.nnz:,} entries"

    def factorise(self, entries: np.ndarray) -> Cholesky:
        try:
            workspace = self._idle.pop()
        except IndexError:
            workspace = self._analyse()
        workspace.update(self._matrix(entries), upper=True)
        lower, pivots, _ = workspace.factors()
        self._idle.append(workspace)
        return packed(lower.data, np.zeros((0, 0)), pivots)

    def _analyse(self) -> Any:
        import qdldl  # small models never pay for this import

        identity = np.zeros(self._pattern.nnz)
        identity[self._pattern.indptr[1:] - 1] = 1.0
        return qdldl.Solver(self._matrix(identity), upper=True)

    def _matrix(self, entries: np.ndarray) -> sparse.csc_matrix:
        pattern = self._pattern
        return sparse.csc_matrix((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
