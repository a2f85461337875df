"""The same factor by multifrontal QR of the rows, for a y at which Cholesky loses too much.

Its error grows with the condition number of the rows, and not with its square. The elimination
tree is cut into pieces. Each takes the rows that start in it, and what its children left of theirs.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from marco.solvers.sparse._rows import Rows
from marco.solvers.sparse.factors._triangle import Cholesky, Triangle, packed
from marco.symbolic._polynomial import MAX_ENTRIES, ranks

_PIECE = 40  # columns: with fewer, the time goes to Python
_MOST_PRODUCTS = 5e10


class _Front(NamedTuple):
    own: int  # the columns that it eliminates, which come first
    shape: tuple[int, int]
    entries: slice  # of the rows
    children: list[tuple[int, int, np.ndarray]]  # which, its first row here, its columns here
    results: slice  # of R's entries


class Fronts:
    """`anchors` are elements with one more row each, which holds that element alone."""

    def __init__(self, triangle: Triangle, rows: Rows, anchors: np.ndarray) -> None:
        self._triangle, self._rows, size = triangle, rows, triangle.size
        starts, below = _whole_pattern(triangle)
        counts = np.diff(starts)
        parent = np.where(counts > 0, np.append(below, 0)[starts[:-1]], -1)
        roots, piece = np.unique(_cut(parent, counts), return_inverse=True)
        own = np.bincount(piece)
        width = own + counts[roots]
        columns = np.repeat(np.arange(size), counts)
        beyond = roots[piece[columns]] == columns
        members = [piece * size + np.arange(size), (piece[columns] * size + below)[beyond]]
        codes, first_column = np.sort(np.concatenate(members)), np.cumsum(width) - width

        def local(front: np.ndarray, column: np.ndarray) -> np.ndarray:
            return np.searchsorted(codes, front * size + column) - first_column[front]

        entries = rows.matrix.tocoo()
        kept = (rows.coupling & ~rows.long)[entries.row] & (rows.variable[entries.col] < size)
        self._row, self._feature, self._value = (
            part[kept] for part in (entries.row, entries.col, entries.data)
        )
        row = np.concatenate([self._row, entries.shape[0] + np.arange(len(anchors))])
        column = triangle.place[np.concatenate([rows.variable[self._feature], anchors])]
        row = np.cumsum(np.diff(row, prepend=-1) > 0) - 1
        home = piece[np.minimum.reduceat(column, np.flatnonzero(np.diff(row, prepend=-1)))]
        front, height = home[row], np.bincount(home, minlength=len(roots))
        self._order = np.argsort(front, kind="stable")
        self._cells = (ranks(home)[row] * width[front] + local(front, column))[self._order]

        # R's entries: the diagonal, and then the rest column by column of L.
        i, j = (np.concatenate([np.arange(size), part]) for part in (columns, below))
        self._results = np.argsort(piece[i], kind="stable")
        self._picks = (ranks(piece)[i] * width[piece[i]] + local(piece[i], j))[self._results]
        self._columns = columns

        ends = [np.cumsum([0, *np.bincount(a, minlength=len(roots))]) for a in (front, piece[i])]
        children: list[list] = [[] for _ in roots]
        self._fronts, products, largest = [], 0.0, 0
        for k, root in enumerate(roots):
            shape = int(max(height[k], own[k])), int(width[k])
            spans = [slice(end[k], end[k + 1]) for end in ends]
            self._fronts.append(_Front(int(own[k]), shape, spans[0], children[k], spans[1]))
            products, largest = products + shape[0] * shape[1] ** 2, max(largest, math.prod(shape))
            if left := min(shape) - own[k]:
                above = piece[parent[root]]
                places = local(above, below[starts[root] : starts[root + 1]])
                children[above].append((k, height[above], places))
                height[above] += left
        self.affordable = products <= _MOST_PRODUCTS and largest <= MAX_ENTRIES

    def factorise(self, atoms: np.ndarray, anchor_weights: np.ndarray) -> Cholesky | None:
        """None if the rows are not all squares with weights that have roots."""
        weights = self._rows.weights(atoms)[self._row]
        if (weights < 0).any():
            return None
        values = self._value * self._rows.multipliers(atoms)[self._feature] * np.sqrt(weights)
        values = np.concatenate([values, np.sqrt(anchor_weights)])[self._order]
        found = np.empty(len(self._picks))
        left: dict[int, np.ndarray] = {}
        for k, (own, shape, entries, children, results) in enumerate(self._fronts):
            cells = np.bincount(self._cells[entries], values[entries], shape[0] * shape[1])
            front = cells.astype(float, copy=False).reshape(shape)
            for child, top, places in children:
                rest = left.pop(child)
                front[top : top + len(rest), places] = rest
            # Householder's QR keeps small rows accurate beside huge ones if those come first.
            front = front[np.argsort(-np.einsum("ij,ij->i", front, front))]
            upper = dgeqrf(front, lwork=64 * shape[1])[0][: shape[1]]
            found[results] = upper[:own].ravel()[self._picks[results]]
            if len(upper) > own:
                left[k] = np.triu(upper[own:, own:])
        ordered = np.empty_like(found)
        ordered[self._results] = found
        return self._pack(*np.split(ordered, [self._triangle.size]))

    def _pack(self, diagonal: np.ndarray, others: np.ndarray) -> Cholesky:
        triangle = self._triangle
        lower, sparse_entries = others / diagonal[self._columns], len(triangle.rows)
        tail = np.eye(triangle.size - triangle.lead)
        tail[np.triu_indices(len(tail), 1)] = lower[sparse_entries:]
        tail *= np.abs(diagonal[triangle.lead :, None])
        return packed(lower[:sparse_entries], tail, diagonal**2)


def might_afford(triangle: Triangle, rows: Rows) -> bool:
    """A quick look, before the fronts are laid out."""
    corner = triangle.size - triangle.lead
    through_corner = (int(rows.coupling.sum()) - triangle.lead) * corner
    return (
        rows.all_squares
        and max(through_corner, 3 * (len(triangle.rows) + corner**2)) <= MAX_ENTRIES
    )


def _whole_pattern(triangle: Triangle) -> tuple[np.ndarray, np.ndarray]:
    """L's columns, with the dense corner's written out."""
    corner = triangle.size - triangle.lead
    starts = np.append(triangle.starts, len(triangle.rows) + np.cumsum(np.arange(corner)[::-1]))
    return starts, np.append(triangle.rows, triangle.lead + np.triu_indices(corner, 1)[1])


def _cut(parent: np.ndarray, counts: np.ndarray) -> list[int]:
    """For each column, the last column of its piece."""
    room, above = np.maximum(counts, _PIECE).tolist(), parent.tolist()
    sizes, root = [1] * len(above), list(range(len(above)))
    for column, up in enumerate(above):
        if up >= 0 and sizes[up] + sizes[column] <= room[up]:
            sizes[up] += sizes[column]
            root[column] = up
    for column in reversed(range(len(above))):
        root[column] = root[root[column]]
    return root
