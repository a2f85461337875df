"""Draws of x at many values of y, from the factorisation at one.

With rows A x + a and weights W, the solution of P x = Aᵀ(√W ε − W a) is an exact draw for standard
normal ε (Papandreou and Yuille, 2010). Conjugate gradients solve that for a block of y at once.
Their preconditioner is the one factorisation, scaled so that its diagonal is that of each P.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from marco.solvers._conjugate import Action, conjugate_gradients, dots
from marco.solvers.sparse._precision import Precision
from marco.solvers.sparse._rows import Rows

TOLERANCE = 1e-3  # of a draw, in conditional sds along any direction
_USUAL_STEPS, _MOST_STEPS = 5, 100
_MOST_CORRECTED, _UNSTEADY = 64, 0.2  # elements, and the change in log(own / coupled) for an sd

# atoms -> (P⁻¹ on columns, the conditional mean), or None if P cannot be factorised accurately
Invert = Callable[[np.ndarray], tuple[Action, np.ndarray] | None]


class Centre(NamedTuple):
    """What is known at the one y."""

    inverse: Action
    mean: np.ndarray
    coupled: np.ndarray  # the two parts of P's diagonal
    own: np.ndarray
    corrected: np.ndarray  # some elements of x,
    columns: np.ndarray  # and theirs of P⁻¹


class Perturbation:
    """Its methods take the atoms as an array with a column for each y.

    Args:
        rows: Those of the form.
        atoms: y's leaves -> the values of `rows.atoms`. It is traced.
        invert: Factorises P.
        costs: Of one factorisation and of one solve with it, in the units of a `Plan`.
    """

    def __init__(
        self, rows: Rows, atoms: Callable[..., Any], invert: Invert, costs: tuple[float, float]
    ) -> None:
        self.precision, self.atoms, self._invert = Precision(rows), atoms, invert
        step = costs[1] + self.precision.cost
        self._most_steps = int(np.clip(costs[0] / step, 2 * _USUAL_STEPS, _MOST_STEPS))
        # What a draw is predicted to cost, in factorisations.
        self.share = (_USUAL_STEPS * step + 3 * rows.matrix.nnz + 30 * len(rows.long)) / costs[0]

    def centre(self, atoms: np.ndarray) -> Centre | None:
        """At the first y. The others lie an sd away, and show which elements need correcting."""
        if (found := self._invert(atoms[:, 0])) is None:
            return None
        coupled, own = self.precision.diagonals(atoms)
        with np.errstate(all="ignore"):
            changes = np.nan_to_num(np.ptp(np.log(own / coupled), axis=1))
        corrected = np.argsort(-changes, kind="stable")[:_MOST_CORRECTED]
        beyond = np.sort(changes)[-_MOST_CORRECTED - 1 :][0] * (len(changes) > _MOST_CORRECTED)
        corrected = corrected[changes[corrected] > max(_UNSTEADY, 1.5 * beyond)]
        units = (np.arange(len(changes))[:, None] == corrected).astype(float)
        return Centre(*found, coupled[:, :1], own[:, :1], corrected, found[0](units))

    def draw(
        self, centre: Centre, atoms: np.ndarray, rngs: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """[element, y]. A column that has not reached the tolerance is NaN."""
        with np.errstate(all="ignore"):
            times, (scale, precondition) = self.precision.at(atoms), self._scaled(centre, atoms)
            start = scale * centre.mean[:, None]
            right = self.precision.noise(atoms, rngs) - self.precision.slope(atoms) - times(start)
            broken = ~np.isfinite(dots(right, scale))
            right[:, broken] = scale[:, broken] = 0.0
            found = conjugate_gradients(
                times, precondition, right, TOLERANCE**2, self._most_steps, "energy"
            )
            return np.where(found.solved & ~broken, start + found.x, np.nan)

    def _scaled(self, centre: Centre, atoms: np.ndarray) -> tuple[np.ndarray, Action]:
        """(each element's scale, the preconditioner).

        The sd of a factor with few levels varies widely. Its elements are scaled to match their
        couplings alone, and the rest of their diagonal is put right by Woodbury's identity.
        """
        (coupled, own), few = self.precision.diagonals(atoms), centre.corrected
        scale = np.sqrt((centre.coupled + centre.own) / (coupled + own))
        scale[few] = np.sqrt(centre.coupled[few] / coupled[few])
        excess = np.nan_to_num(scale[few] ** 2 * own[few] - centre.own[few]).T[..., None]
        identity = np.eye(len(few))
        inner = np.linalg.solve(identity + excess * centre.columns[few], excess * identity)

        def precondition(residual: np.ndarray) -> np.ndarray:
            found = centre.inverse(scale * residual)
            if len(few):
                found -= centre.columns @ np.einsum("kij,jk->ik", inner, found[few])
            return np.multiply(found, scale, out=found)

        return scale, precondition
