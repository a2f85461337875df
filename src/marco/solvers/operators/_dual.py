"""Solves on the data's side, with S = I + BBᵀ/α and its largest eigenvalues taken out.

That is the randomised Nyström preconditioner (Frangella, Tropp and Udell, 2023). It serves every α,
and suits an operator that is diagonal in no basis that we know, such as tomography's.
"""

import numpy as np
from scipy import linalg

from marco.solvers._conjugate import conjugate_gradients, dots
from marco.solvers.operators._problem import Problem

RANKS, MOST_NUMBERS = (64, 1024), 2**24
BLOCK = 16
LEAST_KEPT = 1e-5  # of an eigenvector, so that float32 cannot turn it negative
ROUNDING = 1e-11  # of the largest eigenvalue


def affordable_rank(problem: Problem) -> int:
    rank = min(RANKS[1], problem.count // 4, problem.prior.rank // 4, MOST_NUMBERS // problem.rows)
    return rank if rank >= RANKS[0] and problem.operator.lanes == 1 else 0


class Dual:
    def __init__(self, problem: Problem, rank: int, rng: np.random.Generator) -> None:
        def times_gram(columns: np.ndarray) -> np.ndarray:
            blocks = np.array_split(columns, -(-rank // BLOCK), axis=1)
            return np.hstack([problem.standard(problem.standard_adjoint(b)) for b in blocks])

        sketch = times_gram(rng.standard_normal((problem.rows, rank)))
        basis = linalg.qr(sketch, mode="economic", overwrite_a=True)[0]
        sketch = times_gram(basis)
        values, turn = _above_rounding(basis.T @ sketch)
        root = sketch @ (turn / np.sqrt(values))
        self._values, turn = _above_rounding(root.T @ root)
        # Reading them is half of a step's time, and a preconditioner needs few digits.
        self._vectors = (root @ (turn / np.sqrt(self._values))).astype(np.float32)
        self._problem, self.work = problem, 2 * problem.prior.work + 6 * self._vectors.size

    def fit(
        self, ratio: np.ndarray, target: np.ndarray, white: np.ndarray, goal: float, most: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """The x that minimises ‖target − A x‖² + ‖white − √α z‖².

        Returns:
            x, its residual, a bound on √(eᵀHe) for its error e, and the number of steps.
        """
        problem, z = self._problem, white / np.sqrt(ratio)
        kept = np.maximum((self._values[0] + ratio) / (self._values[:, None] + ratio), LEAST_KEPT)
        shrink = (kept - 1).T.astype(np.float32)

        def precondition(residual: np.ndarray) -> np.ndarray:
            along = residual.T.astype(np.float32) @ self._vectors
            return residual + self._vectors @ (shrink * along).T

        w, _, steps, _ = conjugate_gradients(
            lambda w: w + problem.standard(problem.standard_adjoint(w)) / ratio,
            precondition,
            problem.project(target) - problem.standard(z),
            goal**2,
            most,
            "residual",
        )
        x = problem.prior.unwhiten(z + problem.standard_adjoint(w) / ratio)
        unexplained = target - problem.forward(x)
        x = x + problem.flat_part(problem.image[0].T @ unexplained)
        residual = problem.project(unexplained)
        return x, residual, np.sqrt(dots(residual - w, residual - w)), steps


def _above_rounding(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > ROUNDING * values[-1]
    return values[kept], vectors[:, kept]
