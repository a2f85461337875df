"""A form's rows as constant sparse matrices, which act on the values of its atoms.

A feature is an atom times an element of x, or times one. With q(x) = Σ weight · row · partner, the
log density is a constant less q(x) / 2, and q(x) = xᵀPx + 2 slopeᵀx + level.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from marco.symbolic._form import Form
from marco.symbolic._polynomial import check_size, classes, relabel

_PRODUCTS_AT_ONCE = 20_000_000


class Quadratic(NamedTuple):
    """q at one y. The long rows count in `slope` and `level`, and not in `entries`."""

    entries: np.ndarray  # of P's upper triangle, in the order of the pattern
    scale: np.ndarray  # for each diagonal entry, the size of the terms that it is summed from
    slope: np.ndarray
    level: float
    long_rows: np.ndarray  # [row, element]
    long_weights: np.ndarray  # [row, row]

    @property
    def whole_scale(self) -> np.ndarray:
        """`scale`, with the long rows."""
        sizes = np.abs(self.long_rows)
        return self.scale + np.sum(sizes * (np.abs(self.long_weights) @ sizes), axis=0)


class Rows:
    """`long` marks the rows that stay out of `pattern`, which is that of P's upper triangle."""

    def __init__(self, form: Form, long: np.ndarray, pattern: sparse.csc_array) -> None:
        rows, weights = form.rows, form.weights
        self.size = size = pattern.shape[0]
        self.partner, self.long, self.pattern = form.partner, long, pattern
        self.atoms, atom = relabel(np.concatenate([[0], weights.atom, rows.atom]))
        self.weight_atom, self.weight = atom[1 : rows.size + 1], weights.coefficient
        variable, count = (rows.variable - 1) % (size + 1), len(self.atoms)
        features, feature = relabel(variable * count + atom[rows.size + 1 :])
        # Variable `size` is the number one.
        self.variable, self.feature_atom = np.divmod(features, count)
        self.matrix = _matrix(rows.coefficient, feature, rows.counts, len(features))
        has_x = rows.any(rows.variable > 0)
        self.coupling = has_x & has_x[self.partner]  # the rows that count in P
        self.all_squares = bool((self.partner == np.arange(rows.size))[self.coupling].all())
        self._long_entries = entries = self.matrix[np.flatnonzero(long)].tocoo()
        self._long_cells = entries.row * np.int64(size + 1) + self.variable[entries.col]
        self.long_partner = np.searchsorted(np.flatnonzero(long), self.partner[long])
        self._multiply_out(pattern)

    def weights(self, atoms: np.ndarray) -> np.ndarray:
        return self.weight * atoms[self.weight_atom]

    def multipliers(self, atoms: np.ndarray) -> np.ndarray:
        """Each feature's atom."""
        return atoms[self.feature_atom]

    def usable(self, atoms: np.ndarray) -> np.ndarray | None:
        """The atoms, if those that count are finite. A branch that is not taken may hold NaN."""
        broken = ~np.isfinite(atoms)
        if not broken.any():
            return atoms
        spoilt = abs(self.matrix) @ broken[self.feature_atom] > 0
        if broken[self.weight_atom].any() or self.weights(atoms)[spoilt].any():
            return None
        return np.where(broken, 0.0, atoms)

    def monomials(self, atoms: Any) -> Any:
        return atoms[self.factors[0]] * atoms[self.factors[1]] * atoms[self.factors[2]]

    def quadratic(self, atoms: np.ndarray) -> Quadratic:
        """From the sums made once: the cost does not grow with rows that share a weight."""
        monomials = self.monomials(atoms)
        sums, size = self.sums @ monomials, self.size
        last, long = sums[-size - 1 :], self._long_entries
        rows, weights = np.zeros((long.shape[0], size + 1)), np.zeros((long.shape[0],) * 2)
        if len(rows):
            values = long.data * atoms[self.feature_atom[long.col]]
            rows = np.bincount(self._long_cells, values, rows.size).reshape(rows.shape)
            own = self.weight[self.long] * atoms[self.weight_atom[self.long]]
            weights[np.arange(len(rows)), self.long_partner] = own
            last = last + rows[:, -1] @ weights @ rows
        scale = self.sizes @ np.abs(monomials)
        return Quadratic(sums[: -size - 1], scale, last[:-1], last[-1], rows[:, :-1], weights)

    def at(self, atoms: np.ndarray, x: np.ndarray, one: float = 1.0) -> tuple[float, np.ndarray]:
        """q(x) and half its gradient, row by row, so that no large terms cancel.

        With `one` zero they are xᵀPx and Px.
        """
        multipliers = self.multipliers(atoms)
        rows = self.matrix @ (multipliers * np.append(x, one)[self.variable])
        dual = self.weights(atoms) * rows[self.partner]
        gradient = np.bincount(self.variable, multipliers * (dual @ self.matrix), self.size + 1)
        return float(rows @ dual), gradient[:-1]

    def rounding(self, atoms: np.ndarray, x: np.ndarray) -> float:
        """The most that rounding could move q(x)."""
        features = self.multipliers(atoms) * np.append(x, 1.0)[self.variable]
        error, rows = 1e-13 * (abs(self.matrix) @ np.abs(features)), np.abs(self.matrix @ features)
        return float(np.sum(np.abs(self.weights(atoms)) * error * (rows + error)[self.partner]))

    def _multiply_out(self, pattern: sparse.csc_array) -> None:
        """Each entry of q as a constant combination of monomials, weight * atom * atom."""
        matrix, size, features = self.matrix, self.size, len(self.variable)
        counts = np.diff(matrix.indptr)
        kinds, kind = relabel(np.repeat(self.weight_atom, counts) * features + matrix.indices)
        weight, feature = np.divmod(kinds, features)
        variable, atom = self.variable[feature], self.feature_atom[feature]
        spread = _matrix(matrix.data, kind, counts, len(kinds))

        short, gram = np.flatnonzero(~self.long), sparse.csr_array((len(kinds),) * 2)
        products = np.cumsum((counts * counts[self.partner].astype(np.int64))[short])
        for rows in np.split(short, np.flatnonzero(np.diff(products // _PRODUCTS_AT_ONCE)) + 1):
            dual = sparse.diags_array(self.weight[rows]) @ spread[self.partner[rows]]
            gram = gram + spread[rows].T.tocsr() @ dual
            check_size(gram.nnz / 2)
        gram = gram.tocoo()
        upper = variable[gram.row] <= variable[gram.col]
        left, right, values = gram.row[upper], gram.col[upper], gram.data[upper]

        factors = weight[left], atom[left], atom[right]
        first, monomial = classes(*factors)
        self.factors = [factor[first] for factor in factors]
        i, j = variable[left], variable[right]
        columns = np.repeat(np.arange(size), np.diff(pattern.indptr))
        slot = np.searchsorted(columns * size + pattern.indices, j * size + i)
        slot[j == size] += i[j == size]
        shape = pattern.nnz + size + 1, len(first)
        self.sums = sparse.csr_array((values, (slot, monomial)), shape=shape)
        own = (i == j) & (j < size)
        sizes = np.abs(values[own]), (i[own], monomial[own])
        self.sizes = sparse.csr_array(sizes, shape=(size, len(first)))


def _matrix(
    values: np.ndarray, columns: np.ndarray, counts: np.ndarray, width: int
) -> sparse.csr_array:
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    return sparse.csr_array((values, columns.astype(np.int32), starts), shape=(len(counts), width))
