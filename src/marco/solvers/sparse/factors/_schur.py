"""Crossed effects: small groups are eliminated side by side, and LAPACK takes what is left.

The groups' share of the border's matrix is summed from their sparse columns. No array has a number
for each row of data and each element of the border.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from marco.solvers.blocked._reduction import BORDER
from marco.solvers.sparse.factors._lapack import factorise_in_place
from marco.solvers.sparse.factors._triangle import Cholesky, Triangle, packed
from marco.symbolic._polynomial import MAX_ENTRIES, ranks, spans

LARGEST_GROUP = 32
WIDEST_BORDER = 6000
_DENSE_SPEED = 200  # BLAS makes so many products in the time that one takes through an index
_SLAB = 2**21  # numbers of the groups' columns that are dense at a time


def reach(graph: sparse.csr_array, group: np.ndarray) -> sparse.csr_array:
    """[group, element of the border]: whether they meet."""
    inner = np.flatnonzero(group != BORDER)
    shape = int(group.max()) + 1, len(group)
    members = sparse.csr_array((np.ones(len(inner), bool), (group[inner], inner)), shape=shape)
    met = (members @ graph)[:, np.flatnonzero(group == BORDER)]
    met.sort_indices()
    return met


def cost(sizes: np.ndarray, met: sparse.csr_array) -> float:
    """From the groups' sizes and their `reach`."""
    width, counts = met.shape[1], np.diff(met.indptr).astype(float)
    entries = np.sum(sizes * (sizes + counts))
    if sizes.max() > LARGEST_GROUP or np.sum(sizes**2 * (sizes + counts)) / 2 > MAX_ENTRIES:
        return np.inf
    products = min(_products(np.repeat(counts, sizes), width))
    return float(width**3 / 40 + 10 * width**2 + 10 * products + 60 * entries)


def _products(counts: np.ndarray, width: int) -> tuple[float, float]:
    """The time for the groups' share, in products: through indices, and through BLAS."""
    pairs = float(np.sum(counts * (counts + 1.0)) / 2)
    slabs = len(counts) * width * (width / 2 / _DENSE_SPEED + 0.2)
    return pairs if pairs <= MAX_ENTRIES else np.inf, slabs


class Schur:
    """An `Engine`. A group's column holds the later members and all that the group meets."""

    def __init__(self, pattern: sparse.csc_array, group: np.ndarray, met: sparse.csr_array) -> None:
        sizes = np.bincount(group[group != BORDER])
        order = np.argsort(group % (len(sizes) + 1), kind="stable")
        lead, size = int(sizes.sum()), len(group)
        owner = group[order[:lead]]
        rank = ranks(owner)
        later, shared = sizes[owner] - 1 - rank, np.diff(met.indptr)[owner]
        starts = np.concatenate([[0], np.cumsum(later + shared)])
        self._column, offset = spans(np.zeros(lead, np.int64), later + shared)
        outer = offset >= later[self._column]
        rows = self._column + 1 + offset
        rows[outer] = lead + met.indices[spans(met.indptr[owner], shared)[1]]
        self.triangle = Triangle(order, starts, rows)
        self.work = cost(sizes, met)
        self._lead, self._width = lead, size - lead
        self.structure = (
            f"{len(sizes):,} groups of at most {sizes.max()}, crossed with {self._width:,} elements"
        )

        ends = self.triangle.place[np.stack(pattern.tocoo().coords)]
        low, high = ends.min(axis=0), ends.max(axis=0)
        self._in_tail, self._in_lead = np.flatnonzero(low >= lead), np.flatnonzero(low < lead)
        self._tail_slots = ((low - lead) * self._width + high - lead)[self._in_tail]
        below = lead + np.searchsorted(self._column * size + rows, low * size + high)
        self._lead_slots = np.where(low == high, low, below)[self._in_lead]

        # Each round takes one member of every group. A later member's column is the end of its.
        self._rounds = []
        for number in range(int(rank.max())):
            links = np.flatnonzero(~outer & (rank[self._column] == number))
            link, target = spans(starts[rows[links]], np.diff(starts)[rows[links]])
            source = target + (links + 1 - starts[rows[links]])[link]
            self._rounds.append((links, rows[links], link, source, target))

        self._outer = np.flatnonzero(outer)
        by_index, by_blas = _products(shared, self._width)
        self._share = self._by_index() if by_index < by_blas else self._by_blas

    def factorise(self, entries: np.ndarray) -> Cholesky:
        numbers = np.zeros(self._lead + len(self._column))
        numbers[self._lead_slots] = entries[self._in_lead]
        pivots, below = numbers[: self._lead], numbers[self._lead :]
        for links, members, link, source, target in self._rounds:
            ratios = below[links] / pivots[self._column[links]]
            pivots[members] -= ratios * below[links]
            below[target] -= ratios[link] * below[source]
        lower = below / pivots[self._column]
        tail = self._share(below, lower, pivots)
        tail.reshape(-1)[self._tail_slots] += entries[self._in_tail]
        return packed(lower, tail, np.concatenate([pivots, factorise_in_place(tail)]))

    def _by_index(self) -> Callable[..., np.ndarray]:
        rows, width = self.triangle.rows - self._lead, self._width
        # In the order of the rows that they add to, which then stay in the cache.
        first = self._outer[np.argsort(rows[self._outer], kind="stable")]
        counts = self.triangle.starts[self._column[first] + 1] - first
        which, second = spans(first, counts)
        slots = rows[first][which] * np.int32(width) + rows[second]
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)

        def share(below: np.ndarray, lower: np.ndarray, pivots: np.ndarray) -> np.ndarray:
            terms = below.take(second, mode="clip"), slots, starts
            matrix = sparse.csc_array(terms, shape=(width * width, len(first)))
            return (matrix @ -lower[first]).reshape(width, width)

        return share

    def _by_blas(self, below: np.ndarray, lower: np.ndarray, pivots: np.ndarray) -> np.ndarray:
        column, width = self._column[self._outer], self._width
        values = below[self._outer] / np.sqrt(pivots)[column]
        slots = column * width + self.triangle.rows[self._outer] - self._lead
        tail, height = np.zeros((width, width)), max(_SLAB // max(width, 1), 1)
        for top in range(0, self._lead, height):
            part = slice(*np.searchsorted(column, [top, top + height]))
            slab = np.zeros((min(height, self._lead - top), width))
            slab.reshape(-1)[slots[part] - top * width] = values[part]
            tail -= slab.T @ slab
        return tail
