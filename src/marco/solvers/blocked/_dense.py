"""The dense solver: all of x is one block."""

from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from marco.solvers._conjugate import Action
from marco.solvers._interface import Plan, Solver
from marco.solvers._perturbation import Perturbation
from marco.solvers.blocked._blocked import blocked_solver
from marco.solvers.blocked._reduction import BORDER, fewest_rows, reduce_rows
from marco.solvers.sparse._inverse import inverse_from
from marco.solvers.sparse._plan import rows_of
from marco.symbolic._form import Form
from marco.symbolic._graph import program
from marco.symbolic._polynomial import MAX_DENSE

_COSTLY = 2e6  # a factorisation then takes a millisecond or more
_FEW_ATOMS = 64  # with more in its rows, P is no short sum of constant matrices
_MOST_LOSS = 1e-5
_SLOWNESS = 2.0  # of our QR, beside its plan's cost


def plan(form: Form, budget: float) -> Plan | None:
    size = sum(form.parts.values())
    # Another solver must halve the work to be worth its bookkeeping.
    cost = max(size, fewest_rows(form)) * size**2 / 2
    if size > MAX_DENSE or cost >= budget:
        return None
    group = np.full(size, BORDER)

    def build() -> Solver:
        solver = blocked_solver(reduced := reduce_rows(form, group), group)
        if cost < _COSTLY or np.count_nonzero(np.bincount(reduced.rows.atom)) > _FEW_ATOMS:
            return solver
        return solver._replace(perturbation=cache(partial(_perturbation, reduced, cost)))

    return Plan(cost, build)


def _perturbation(form: Form, cost: float) -> Perturbation:
    rows = rows_of(form)

    def invert(atoms: np.ndarray) -> tuple[Action, np.ndarray] | None:
        quadratic = rows.quadratic(atoms)
        upper = sparse.csc_array((quadratic.entries, rows.pattern.indices, rows.pattern.indptr))
        long = quadratic.long_rows.T @ quadratic.long_weights @ quadratic.long_rows
        factor, failed = lapack.dpotrf(upper.toarray() + long)
        inverse = inverse_from(factor)
        loss = np.finfo(float).eps * (quadratic.whole_scale @ np.diagonal(inverse))
        if failed or not loss < _MOST_LOSS:
            return None
        return inverse.__matmul__, -inverse @ quadratic.slope

    atoms = program(form.y, form.atoms.take(rows.atoms))
    return Perturbation(rows, atoms, invert, (_SLOWNESS * cost, rows.size**2 / 8))
