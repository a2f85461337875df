"""The gradient of the log marginal by the atoms, for the price of a few factorisations.

It is that of −(log det P + q) / 2. The first changes by tr(P⁻¹ dP), which needs P⁻¹ only where P
has entries. The second is at its least in x, so x may be held still.
"""

import numpy as np

from marco.solvers.sparse._inverse import Inverse, SelectedInverse
from marco.solvers.sparse._system import State, System

_MOST_ROUNDING = 1e-6  # in the trace, whose terms cancel where P is ill conditioned


class Gradient:
    def __init__(self, system: System) -> None:
        self._system, self._selected = system, SelectedInverse(system)
        self.affordable = self._selected.affordable

    def __call__(self, state: State, atoms: np.ndarray) -> np.ndarray:
        """NaN wherever it would be inaccurate."""
        system, rows = self._system, self._system.rows
        if not (np.isfinite(state.log_determinant) and np.isfinite(atoms).all()):
            return np.full(len(atoms), np.nan)
        inverse, quadratic = Inverse(system, state.root), rows.quadratic(atoms)
        selected, diagonal = self._selected(inverse), system.pattern.indptr[1:] - 1
        if not np.finfo(float).eps * (quadratic.whole_scale @ selected[diagonal]) < _MOST_ROUNDING:
            return np.full(len(atoms), np.nan)
        selected *= 2
        selected[diagonal] /= 2
        by_monomial = np.append(selected, np.zeros(rows.size + 1)) @ rows.sums
        total = self._by_rows(atoms, np.append(state.mean, 1.0))
        for own, one, other in (np.roll(rows.factors, turn, axis=0) for turn in range(3)):
            total += np.bincount(own, by_monomial * atoms[one] * atoms[other], len(atoms))
        if len(quadratic.long_rows):
            total += self._by_long_rows(atoms, quadratic.long_rows, inverse)
        return -total / 2

    def _by_rows(self, atoms: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Of q, at a fixed x."""
        rows = self._system.rows
        values = rows.matrix @ (rows.multipliers(atoms) * x[rows.variable])
        partners = values[rows.partner]
        by_feature = 2 * x[rows.variable] * (rows.weights(atoms) * partners @ rows.matrix)
        by_weight = np.bincount(rows.weight_atom, rows.weight * values * partners, len(atoms))
        return by_weight + np.bincount(rows.feature_atom, by_feature, len(atoms))

    def _by_long_rows(self, atoms: np.ndarray, long: np.ndarray, inverse: Inverse) -> np.ndarray:
        """Of log det P, through the rows that the pattern leaves out."""
        rows = self._system.rows
        solved = inverse(np.ascontiguousarray(long.T)).T[rows.long_partner]
        products = rows.weight[rows.long] * np.vecdot(long, solved)
        entries = rows.matrix[np.flatnonzero(rows.long)].tocoo()
        dual = np.pad(rows.weights(atoms)[rows.long, None] * solved, ((0, 0), (0, 1)))
        by_entry = 2 * entries.data * dual[entries.row, rows.variable[entries.col]]
        by_weight = np.bincount(rows.weight_atom[rows.long], products, len(atoms))
        return by_weight + np.bincount(rows.feature_atom[entries.col], by_entry, len(atoms))
