"""P at many values of y at once, as a short sum of constant matrices times functions of y."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from marco.solvers._conjugate import Action
from marco.solvers.sparse._rows import Rows
from marco.symbolic._polynomial import classes, relabel

_MOST_MATRICES, _MOST_DENSE_MATRICES = 64, 8
_DENSE_SPEED = 12  # BLAS makes so many products in the time that a sparse matrix makes one


class Precision:
    """The atoms, and every array that is given or returned, have a column for each y.

    `cost` is that of one product, in the units of a `Plan`. It is infinite unless the sum is short
    and the rows are squares.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows, self._entries = rows, rows.sums[: rows.pattern.nnz]
        self._monomials = np.unique(self._entries.indices)
        self._long = rows.matrix[np.flatnonzero(rows.long)]
        features = np.unique(self._long.indices)
        self._long_atoms = np.unique(
            rows.feature_atom[features[rows.variable[features] < rows.size]]
        )
        dense = 2 * len(self._long_atoms) * self._long.shape[0] * rows.size / _DENSE_SPEED
        self.cost = 2 * self._entries.nnz + dense + 10 * rows.size * (4 + len(self._monomials))
        is_short = len(self._monomials) <= _MOST_MATRICES
        if not (is_short and len(self._long_atoms) <= _MOST_DENSE_MATRICES and rows.all_squares):
            self.cost = np.inf

    def at(self, atoms: np.ndarray) -> Action:
        multiples, weights = self._rows.monomials(atoms)[self._monomials], self._long_weights(atoms)
        long = list(zip(atoms[self._long_atoms], self._long_matrices, strict=True))

        def times(x: np.ndarray) -> np.ndarray:
            dual = weights * sum(atom * (matrix @ x) for atom, matrix in long)
            total = self._from_long_rows(atoms, dual)
            for multiple, (part, matrix) in zip(multiples, self._matrices, strict=True):
                product = matrix @ x
                total[part] += np.multiply(product, multiple, out=product)
            return total

        return times

    def slope(self, atoms: np.ndarray) -> np.ndarray:
        """Minus P times the conditional mean."""
        rows = self._rows
        ones = np.flatnonzero(rows.variable == rows.size)
        offsets = self._long[:, ones] @ atoms[rows.feature_atom[ones]]
        long = self._from_long_rows(atoms, self._long_weights(atoms) * offsets)
        return self._slopes @ rows.monomials(atoms) + long

    def noise(self, atoms: np.ndarray, rngs: Sequence[np.random.Generator]) -> np.ndarray:
        """Of covariance P."""
        root, weight, atom, gather = self._root
        draws = np.column_stack([root @ rng.standard_normal(root.shape[1]) for rng in rngs])
        return gather @ (draws * np.sqrt(atoms[weight]) * atoms[atom])

    def diagonals(self, atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P's diagonal in two parts: from rows that couple elements, and from rows of one."""
        rows, weights, (single, weight, atom) = self._rows, self._long_weights(atoms), self._single
        whole = rows.sizes @ np.abs(rows.monomials(atoms))
        for factor, matrix in zip(atoms[self._long_atoms], self._long_squares, strict=True):
            whole += matrix @ (weights * factor**2)
        own = single @ (atoms[weight] * atoms[atom] ** 2)
        return np.maximum(whole - own, 1e-12 * whole), own

    def _long_weights(self, atoms: np.ndarray) -> np.ndarray:
        rows = self._rows
        return rows.weight[rows.long, None] * atoms[rows.weight_atom[rows.long]]

    def _from_long_rows(self, atoms: np.ndarray, dual: np.ndarray) -> np.ndarray:
        total = np.zeros((self._rows.size, atoms.shape[1]))
        for atom, matrix in zip(atoms[self._long_atoms], self._long_matrices, strict=True):
            total += matrix.T @ (atom * dual)
        return total

    @cached_property
    def _matrices(self) -> list[tuple[slice, sparse.csr_array]]:
        """For each monomial, the rows from the first to the last that it adds to."""
        pattern, entries, found = self._rows.pattern, self._entries.tocsc(), []
        first, second = pattern.tocoo().coords
        for monomial in self._monomials:
            own = slice(*entries.indptr[monomial : monomial + 2])
            i, j = first[entries.indices[own]], second[entries.indices[own]]
            upper = sparse.csr_array((entries.data[own], (i, j)), shape=pattern.shape)
            part = slice(i.min(), j.max() + 1)
            found.append((part, (upper + sparse.triu(upper, 1).T).tocsr()[part]))
        return found

    @cached_property
    def _slopes(self) -> sparse.csr_array:
        return self._rows.sums[self._rows.pattern.nnz : -1]

    @cached_property
    def _long_matrices(self) -> list[np.ndarray]:
        rows, long, found = self._rows, self._long.tocoo(), []
        for atom in self._long_atoms:
            own = (rows.feature_atom[long.col] == atom) & (rows.variable[long.col] < rows.size)
            found.append(np.zeros((long.shape[0], rows.size)))
            found[-1][long.row[own], rows.variable[long.col[own]]] = long.data[own]
        return found

    @cached_property
    def _long_squares(self) -> list[np.ndarray]:
        return [matrix.T**2 for matrix in self._long_matrices]

    def _in_x(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of √W A: their rows, their features and their constant factors."""
        rows, entries = self._rows, self._rows.matrix.tocoo()
        kept = (rows.variable[entries.col] < rows.size) & rows.coupling[entries.row]
        row = entries.row[kept]
        return row, entries.col[kept], entries.data[kept] * np.sqrt(rows.weight[row])

    @cached_property
    def _root(self) -> tuple:
        """Aᵀ√W, with a row for each pair of a weight's atom and a feature, which a matrix sums."""
        rows, (row, feature, values) = self._rows, self._in_x()
        first, pair = classes(rows.weight_atom[row], feature)
        root = sparse.csr_array((values, (pair.astype(np.int32), relabel(row)[1].astype(np.int32))))
        places = rows.variable[feature[first]], np.arange(len(first))
        gather = sparse.csr_array((np.ones(len(first)), places), shape=(rows.size, len(first)))
        return root, rows.weight_atom[row[first]], rows.feature_atom[feature[first]], gather

    @cached_property
    def _single(self) -> tuple:
        """The squares of the rows that have one entry, by their two atoms."""
        rows, (row, feature, values) = self._rows, self._in_x()
        alone = np.bincount(row)[row] == 1
        weight, atom = rows.weight_atom[row[alone]], rows.feature_atom[feature[alone]]
        first, kind = classes(weight, atom)
        entries = values[alone] ** 2, (rows.variable[feature[alone]], kind)
        return sparse.csr_array(entries, shape=(rows.size, len(first))), weight[first], atom[first]
