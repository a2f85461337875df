"""Judges a sparse factorisation by the density's curvature along its weakest direction."""

from functools import cached_property

import numpy as np

from marco.solvers._interface import Flaw, flaw_along
from marco.solvers.sparse._system import Attempt, System
from marco.solvers.sparse.factors._triangle import packed

# Below these, beside the diagonal, a curvature is rounding error: of squares, and of products.
_ZERO_SQUARES, _ZERO_PRODUCTS = 1e-26, 2e-15
_SUSPECT = 1e-7
_RIDGE = 1e-12
_ITERATIONS = 6


class Curvature:
    """An `Examination`. `x` is a draw."""

    def __init__(
        self,
        system: System,
        atoms: np.ndarray,
        constant: float,
        x: np.ndarray,
        loss: float,
        health: float,
    ) -> None:
        usable = system.rows.usable(atoms)
        self._system, self._constant, self._x = system, constant, x
        self._atoms = atoms if usable is None else usable
        self._quadratic = system.rows.quadratic(self._atoms)
        self._scale = self._quadratic.whole_scale
        self.finite = usable is not None and bool(np.isfinite(constant))
        self.loss = float(loss) if self.finite else np.inf
        self.health = float(health) if self.finite and np.isfinite(x).all() else 0.0

    @cached_property
    def flaw(self) -> Flaw | None:
        if self.health > _SUSPECT or not self.finite or not np.isfinite(self._scale).all():
            return None
        if not self._scale.all():
            return Flaw("flat", np.flatnonzero(self._scale == 0).tolist(), 0.0)
        system, rows = self._system, self._system.rows
        is_sum_of_squares = (
            rows.all_squares and (rows.weights(self._atoms)[rows.coupling] >= 0).all()
        )
        for attempt in (
            lambda: system.attempt(self._quadratic, _RIDGE),
            lambda: system.best_attempt(self._atoms, self._quadratic),
        ):
            direction = self._weakest(attempt())
            direction /= np.sqrt(self._scale @ direction**2)
            curvature = rows.at(self._atoms, direction, one=0.0)[0]
            if curvature < (_ZERO_SQUARES if is_sum_of_squares else _ZERO_PRODUCTS):
                return flaw_along(direction * np.sqrt(self._scale), np.arange(rows.size), curvature)
        return None

    @property
    def representable(self) -> bool:
        return bool((self._scale > 1e-200).all())

    @cached_property
    def rounding(self) -> float:
        by_rows = self._system.rows.rounding(self._atoms, self._x)
        return 1e-6 * abs(self._constant) + by_rows + 100 * self.loss

    def _weakest(self, attempt: Attempt) -> np.ndarray:
        system, root = self._system, attempt.root
        triangle, (forward, _, tail, pivots) = system.triangle, root.cholesky
        if not (pivots > 0).all():  # the direction that the first such pivot is the curvature of
            failed, tail = int(np.argmin(pivots > 0)), np.nan_to_num(tail)
            after = np.arange(max(failed - triangle.lead, 0), len(tail))
            tail[after], tail[after, after] = 0.0, 1.0
            pivots = np.where(np.arange(len(pivots)) < failed, pivots, 1.0)
            mended = packed(np.nan_to_num(-forward), tail, pivots)
            return triangle.apply_root(mended, np.eye(1, len(pivots), failed)[0])
        if attempt.loss == np.inf and len(attempt.inner):
            axis = np.linalg.eigh(np.nan_to_num(attempt.inner))[1][:, 0]
            return triangle.apply_root(root.cholesky, axis @ root.basis)
        direction = np.random.default_rng(0).standard_normal(len(pivots)) / np.sqrt(self._scale)
        for _ in range(2):
            direction = system.solve(root, self._scale * direction)
            direction /= np.sqrt(self._scale @ direction**2)
        # The same iteration, as a correction from the rows, is not held back by the factor's error.
        best, lowest = direction, np.inf
        for _ in range(_ITERATIONS):
            curvature, gradient = system.rows.at(self._atoms, direction, one=0.0)
            if not curvature < lowest:
                break
            best, lowest = direction, curvature
            direction = direction - system.solve(root, gradient)
            direction /= np.sqrt(self._scale @ direction**2)
        return best
