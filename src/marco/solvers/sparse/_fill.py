"""Predicts how many entries each column of a Cholesky factor will have, without making it."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from marco.symbolic._polynomial import TooLargeError

MOST_FILL = 60_000_000  # entries of the factor
MOST_PRODUCTS = 3e10  # in one factorisation
_ORDERING_GAIN = 20  # about the most that minimum degree saves over a breadth-first order


def upper(graph: sparse.csr_array) -> sparse.csc_array:
    """A symmetric pattern as the engines take it."""
    pattern = sparse.csc_array(sparse.triu(graph, format="csc"))
    pattern.sort_indices()
    return pattern


def hubs(graph: sparse.csr_array) -> np.ndarray:
    """The elements that meet so many others that they are best eliminated last."""
    return np.diff(graph.indptr) > max(10 * graph.shape[0] ** 0.5, 16)


def affordable(counts: np.ndarray, slack: float = 1.0) -> bool:
    return bool(counts.sum() <= slack * MOST_FILL and counts @ counts <= slack * MOST_PRODUCTS)


def too_much(counts: np.ndarray) -> TooLargeError:
    return TooLargeError(
        f"The model is too large: the sparse factor of its precision would have about "
        f"{counts.sum():,.0f} entries and take {counts @ counts:.1e} products to compute, and "
        f"the limits are {MOST_FILL:,} and {MOST_PRODUCTS:.0e}."
    )


def predict(graph: sparse.csr_array, thorough: bool) -> np.ndarray:
    """An estimate from above, for a symmetric pattern with its diagonal.

    Only if `thorough`, and a rough estimate is too high, is time spent on a better one.
    """
    last = hubs(graph)
    shared, after = int(last.sum()), np.arange(last.sum(), dtype=float)[::-1]
    if last.all():
        return after
    if shared:
        graph = graph[np.flatnonzero(~last)][:, np.flatnonzero(~last)]

    def whole(counts: np.ndarray) -> np.ndarray:
        return np.concatenate([counts + float(shared), after])

    ordered = _permuted(graph, csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    counts = whole(_envelope(ordered))
    if affordable(counts) or not thorough:
        return counts
    counts = whole(_column_counts(ordered))
    if affordable(counts) or not affordable(counts, _ORDERING_GAIN):
        return counts
    return whole(_column_counts(_permuted(graph, _minimum_degree(graph))))


def _permuted(graph: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    return graph[order][:, order]


def _envelope(graph: sparse.csr_array) -> np.ndarray:
    """A row of the factor starts no earlier than that of the matrix."""
    first, size = np.minimum.reduceat(graph.indices, graph.indptr[:-1]), graph.shape[0]
    return np.cumsum(np.bincount(first, minlength=size)) - np.arange(1, size + 1)


def _column_counts(graph: sparse.csr_array) -> np.ndarray:
    """Exact: a column has its own later rows, and those of its children in the elimination tree."""
    size, starts, rows = graph.shape[0], graph.indptr.tolist(), graph.indices
    root, counts = list(range(size)), np.zeros(size)
    pending: dict[int, set[int]] = {}
    for column in range(size):
        parts, own = [], set()
        for row in rows[starts[column] : starts[column + 1]].tolist():
            if row > column:
                own.add(row)
                continue
            while root[row] != row:
                root[row], row = column, root[row]
            if row != column:
                root[row] = column
                parts.append(pending.pop(row))
        merged, *others = sorted([own, *parts], key=len, reverse=True)
        merged.update(*others)
        merged.discard(column)
        pending[column], counts[column] = merged, len(merged)
    return counts


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SuperLU's order. An incomplete factorisation that drops everything gives it cheaply."""
    matrix = (graph.astype(float) + graph.shape[0] * sparse.eye_array(graph.shape[0])).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return np.argsort(linalg.spilu(matrix, 1e9, 1, diag_pivot_thresh=0, **options).perm_c)
