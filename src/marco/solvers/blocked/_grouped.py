"""The grouped solver: x splits into a border, and groups that are independent given the border.

Fixed effects are a typical border, and each subject's random effects a group. The choice of border
affects speed alone: the groups are the connected components that the proved sparsity then leaves.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from marco.solvers._interface import Plan
from marco.solvers.blocked._blocked import blocked_solver
from marco.solvers.blocked._reduction import BORDER, fewest_rows, reduce_rows
from marco.symbolic._form import Form
from marco.symbolic._polynomial import MAX_DENSE, scramble


def plan(form: Form, budget: float) -> Plan | None:
    sizes = np.array(list(form.parts.values()))
    size = int(sizes.sum())
    has_x = form.rows.variable > 0
    term = np.minimum(np.arange(form.rows.size), form.partner)[form.rows.element[has_x]]
    entries = (np.ones(len(term), bool), (term, form.rows.variable[has_x] - 1))
    terms = sparse.csr_array(entries, shape=(form.rows.size, size))
    patterns = _distinct_rows(terms)

    best, lowest, height = None, budget, max(size, fewest_rows(form))
    for border in _borders(patterns, sizes):
        width = int(border.sum()) + 1
        if height * width**2 >= lowest:
            continue
        blocks = np.bincount(_components(patterns, border)[~border]).astype(float)
        cost = height / size * np.sum(blocks**2 * (blocks + width)) + height * width**2
        if cost < lowest and len(blocks) > 1 and blocks.max() <= MAX_DENSE:
            best, lowest = border, cost
    if best is None:
        return None
    group = _components(terms, best)
    return Plan(lowest, lambda: blocked_solver(reduce_rows(form, group), group))


def _borders(patterns: sparse.csr_array, sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Candidates: the most connected elements, and the smallest parts of x."""
    degree = patterns.T @ np.diff(patterns.indptr).astype(float)
    yield np.zeros(len(degree), bool)
    levels, counts = (column[::-1] for column in np.unique(degree, return_counts=True))
    widths = np.cumsum(counts)[:-1]
    widths = widths[widths <= MAX_DENSE]
    gaps = (levels[:-1] + 1)[: len(widths)] / (levels[1:] + 1)[: len(widths)]
    cuts = {*np.argsort(-gaps)[:8], *np.searchsorted(widths, 2 ** np.arange(12))}
    for cut in sorted(cuts - {len(widths)}):
        yield degree >= levels[cut]
    for largest in np.unique(sizes)[:-1]:
        border = np.repeat(sizes <= largest, sizes)
        if border.sum() <= MAX_DENSE:
            yield border


def _components(terms: sparse.csr_array, border: np.ndarray) -> np.ndarray:
    group = np.full(len(border), BORDER)
    if not border.all():
        inner = terms[:, np.flatnonzero(~border)]
        # Joining each element of a term to the term's first element connects them all.
        counts, size = np.diff(inner.indptr), inner.shape[1]
        first = inner.indices[np.repeat(inner.indptr[:-1], counts)]
        links = sparse.coo_array((inner.data, (first, inner.indices)), shape=(size, size))
        group[~border] = csgraph.connected_components(links, directed=False)[1]
    return group


def _distinct_rows(terms: sparse.csr_array) -> sparse.csr_array:
    """By hash, so for choosing a border only."""
    running = np.cumsum(scramble(terms.indices.astype(np.uint64)))
    running = np.concatenate([np.zeros(1, np.uint64), running])
    return terms[np.unique(np.diff(running[terms.indptr]), return_index=True)[1]]
