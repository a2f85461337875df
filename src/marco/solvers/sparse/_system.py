"""The factorisation of P at one y, in NumPy.

P = S + UᵀWU. U holds the few long rows, such as a sum-to-zero constraint, which would make S dense.
Without them S may be singular, so S also has a weight on a few anchors, which U takes off again.
With S = RᵀR, R⁻ᵀUᵀ = QT and I + TWTᵀ = GᵀG, a square root of P⁻¹ is R⁻¹(I + Q(G⁻¹ - I)Qᵀ).
"""

import threading
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from marco.solvers.sparse._rows import Quadratic, Rows
from marco.solvers.sparse.factors._fronts import Fronts, might_afford
from marco.solvers.sparse.factors._triangle import Cholesky, Engine

_EPSILON = np.finfo(float).eps
_TOLERANCE = 1e-9  # of the log density, for each element of x, before QR takes over
_SMALL_LOSS = 1e-7
_USELESS_LOSS = 0.5
_SOFTER_ANCHORS = (1e-8, 1e-16)
_REFINEMENTS = 8


class Root(NamedTuple):
    """A square root of P⁻¹."""

    cholesky: Cholesky
    basis: np.ndarray  # Qᵀ
    correction: np.ndarray  # G⁻¹ - I


class Attempt(NamedTuple):
    root: Root
    inner: np.ndarray  # GᵀG
    log_determinant: float = np.nan
    loss: float = np.inf  # an estimate of the rounding error in the log density
    health: float = 0.0


class State(NamedTuple):
    """All that later solves and draws need. Where the factorisation failed, the numbers are NaN."""

    root: Root
    mean: np.ndarray
    log_determinant: float
    lowest: float  # q at the mean
    loss: float
    health: float


class System:
    def __init__(self, rows: Rows, engine: Engine, pattern: sparse.csc_array) -> None:
        self.rows, self.engine, self.triangle = rows, engine, engine.triangle
        self.pattern, self.harmless_loss = pattern, max(_TOLERANCE * rows.size, _SMALL_LOSS)
        self._diagonal = pattern.indptr[1:] - 1
        self.signs = np.random.default_rng(0).choice([-1.0, 1.0], rows.size)
        self._fronts: list[Fronts | None] = []  # laid out when first needed
        self._lock = threading.Lock()
        self._anchors = self._find_anchors()
        self._rank = min(int(rows.long.sum()) + len(self._anchors), rows.size)

    @property
    def shapes(self) -> State:
        root = self.triangle.shapes, (self._rank, self.rows.size), (self._rank, self._rank)
        return State(Root(*root), (self.rows.size,), (), (), (), ())  # type: ignore[arg-type]

    def factorise(self, atoms: np.ndarray) -> State | None:
        """None if the numbers that go in are not finite."""
        usable = self.rows.usable(atoms)
        if usable is None:
            return None
        quadratic = self.rows.quadratic(usable)
        best = self.best_attempt(usable, quadratic)
        kept = best.root.cholesky._replace(forward=None)
        if not best.loss < _USELESS_LOSS:
            nothing = np.full(self.rows.size, np.nan)
            root = best.root._replace(cholesky=kept._replace(pivots=nothing))
            return State(root, nothing, np.nan, np.nan, best.loss, best.health)
        mean, lowest = self._minimum(usable, quadratic, best.root)
        root = best.root._replace(cholesky=kept)
        return State(root, mean, best.log_determinant, lowest, best.loss, best.health)

    def apply_root(self, root: Root, noise: np.ndarray) -> np.ndarray:
        """The root times a vector."""
        if self._rank:
            noise = noise + root.correction @ (root.basis @ noise) @ root.basis
        return self.triangle.apply_root(root.cholesky, noise)

    def whiten(self, root: Root, vector: np.ndarray) -> np.ndarray:
        """The root's transpose times a vector."""
        white = self.triangle.whiten(root.cholesky, vector)
        return white + (root.basis @ white) @ root.correction @ root.basis if self._rank else white

    def solve(self, root: Root, vector: np.ndarray) -> np.ndarray:
        return self.apply_root(root, self.whiten(root, vector))

    def best_attempt(self, atoms: np.ndarray, quadratic: Quadratic) -> Attempt:
        best = self.attempt(quadratic)
        # A stiff anchor would cancel as badly as a stiff row does.
        for softness in _SOFTER_ANCHORS[: 2 if self._rank else 1]:
            if best.loss <= self.harmless_loss or not (fronts := self._affordable_fronts()):
                break
            weights = softness * self._anchor_weights(quadratic)
            if cholesky := fronts.factorise(atoms, weights):
                careful = self._correct(cholesky, quadratic, weights, power=0.5)
                best = min(careful, best, key=lambda attempt: attempt.loss)
        return best

    def attempt(self, quadratic: Quadratic, ridge: float = 0.0) -> Attempt:
        """By Cholesky, with the diagonal raised by the fraction `ridge`."""
        entries, weights = quadratic.entries, self._anchor_weights(quadratic)
        if ridge or self._rank:
            entries = entries.copy()
            entries[self._diagonal[self._anchors]] += weights
        if ridge:
            entries[self._diagonal] += ridge * _or(quadratic.scale, quadratic.whole_scale)
        return self._correct(self.engine.factorise(entries), quadratic, weights, power=1.0)

    def _correct(
        self, cholesky: Cholesky, quadratic: Quadratic, anchor_weights: np.ndarray, power: float
    ) -> Attempt:
        """Add the long rows. The factor's error goes with this `power` of the condition number."""
        size, rank = self.rows.size, self._rank
        root, inner = Root(cholesky, np.zeros((rank, size)), np.zeros((rank, rank))), np.eye(rank)
        if not ((cholesky.pivots > 0) & (cholesky.pivots < np.inf)).all():
            return Attempt(root, inner)
        scale = quadratic.scale.copy()
        scale[self._anchors] += anchor_weights
        swell = scale[self.triangle.order] / cholesky.pivots
        loss, health = conditioning(
            scale, swell, self.triangle.apply_root(cholesky, self.signs), power
        )
        log_determinant = np.log(cholesky.pivots).sum()
        if rank:
            basis, factor, weights = self._long_part(cholesky, quadratic, anchor_weights)
            inner += factor @ weights @ factor.T
            root = root._replace(basis=basis)
            upper, failed = linalg.lapack.dpotrf(inner)
            if failed or not np.isfinite(upper).all():
                return Attempt(root, inner)
            sizes = 1 + np.sum(np.abs(factor) @ np.abs(weights) * np.abs(factor), axis=1)
            swell = sizes / np.diagonal(upper) ** 2
            loss, health = loss + _EPSILON * swell.sum(), min(health, 1 / swell.max())
            log_determinant += 2 * np.log(np.diagonal(upper)).sum()
            root = root._replace(correction=linalg.lapack.dtrtri(upper)[0] - np.eye(rank))
        if not np.isfinite(loss):
            return Attempt(root, inner)
        return Attempt(root, inner, log_determinant, loss, health)

    def _long_part(
        self, cholesky: Cholesky, quadratic: Quadratic, anchor_weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(Qᵀ, T, W), with the stiffest rows first, where they spoil no others."""
        units = np.zeros((len(self._anchors), self.rows.size))
        units[np.arange(len(units)), self._anchors] = 1.0
        rows = [*quadratic.long_rows, *units]
        white = np.array([self.triangle.whiten(cholesky, row) for row in rows])
        weights = np.diag(np.concatenate([np.zeros(len(quadratic.long_rows)), -anchor_weights]))
        weights[: -len(units), : -len(units)] = quadratic.long_weights
        stiffness = np.abs(weights).sum(axis=1) * np.einsum("ij,ij->i", white, white)
        # Coarsely, so that the root seldom jumps as y moves.
        order = np.argsort(-np.floor(np.log10(1 + stiffness) / 4), kind="stable")
        basis, factor = linalg.qr(white[order].T, True, mode="economic", check_finite=False)
        return basis.T, factor, weights[np.ix_(order, order)]

    def _minimum(
        self, atoms: np.ndarray, quadratic: Quadratic, root: Root
    ) -> tuple[np.ndarray, float]:
        white = self.whiten(root, quadratic.slope)
        mean, lowest = -self.apply_root(root, white), quadratic.level - white @ white
        # Where large terms have cancelled, the rows themselves give the digits back.
        if cancels(quadratic.level, quadratic.whole_scale, mean):
            before = np.inf
            for _ in range(_REFINEMENTS):
                value, gradient = self.rows.at(atoms, mean)
                white = self.whiten(root, gradient)
                gain = white @ white
                mean, lowest = mean - self.apply_root(root, white), value - gain
                if not 1e-4 < gain < before / 2:
                    break
                before = gain
        return mean, lowest

    def _anchor_weights(self, quadratic: Quadratic) -> np.ndarray:
        weights = quadratic.scale[self._anchors]
        return weights if weights.all() else _or(weights, quadratic.whole_scale[self._anchors])

    def _find_anchors(self) -> np.ndarray:
        """As many elements as there are long rows, which pin down what only those rows do.

        Whatever S leaves free swamps the solutions of (S + a little) X = Uᵀ, at almost any y.
        """
        if not self.rows.long.any():
            return np.zeros(0, np.int64)
        atoms = np.append(1.0, np.random.default_rng(0).uniform(0.5, 1, len(self.rows.atoms) - 1))
        quadratic = self.rows.quadratic(atoms)
        scale, free = _or(quadratic.scale, quadratic.whole_scale), quadratic.long_rows
        quadratic.entries[self._diagonal] += 1e-13 * scale
        cholesky, triangle = self.engine.factorise(quadratic.entries), self.triangle
        if (cholesky.pivots > 0).all():
            free = np.array(
                [triangle.apply_root(cholesky, triangle.whiten(cholesky, r)) for r in free]
            )
        free = free * np.sqrt(scale)
        free = np.nan_to_num(free / np.abs(free).max(axis=1, keepdims=True))
        return linalg.qr(free, mode="r", pivoting=True)[1][: len(free)].astype(np.int64)

    def _affordable_fronts(self) -> Fronts | None:
        with self._lock:
            if not self._fronts:
                possible = might_afford(self.triangle, self.rows)
                fronts = Fronts(self.triangle, self.rows, self._anchors) if possible else None
                self._fronts.append(fronts if fronts and fronts.affordable else None)
            return self._fronts[0]


def conditioning(scale: Any, swell: Any, draw: Any, power: float, xp: Any = np) -> tuple[Any, Any]:
    """(loss, health). Rounding moves the log-determinant by about ε Σ S[j, j] S⁻¹[j, j], which one
    draw estimates. `swell` is each diagonal entry's `scale` over its pivot."""
    condition = xp.maximum(scale @ draw**2, swell.sum())
    return _EPSILON * condition**power, xp.minimum(1 / swell.max(), len(scale) / condition)


def cancels(level: Any, scale: Any, mean: Any) -> Any:
    """Whether q at the mean is the small difference of large terms."""
    return _EPSILON * (abs(level) + scale @ mean**2) > _SMALL_LOSS


def _or(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, otherwise)
