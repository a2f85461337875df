"""Chooses the solver with the least predicted cost."""

import math
from collections.abc import Iterable

from marco.core._arguments import listed
from marco.solvers._changed import in_terms_of_x
from marco.solvers._interface import Plan, Solver
from marco.solvers.blocked import _dense, _grouped
from marco.solvers.sparse import _plan as _sparse
from marco.solvers.sparse._squares import as_squares
from marco.symbolic._form import Form
from marco.symbolic._polynomial import MAX_DENSE, TooLargeError

# Each is (form, the cost to beat) -> a plan that beats it, or None.
SOLVERS = (_dense.plan, _grouped.plan, _sparse.plan)
_FEW_DERIVATIVES = 10


def choose(form: Form, derivatives: int = 0) -> Plan:
    """`derivatives` counts the numbers in y that a kernel may want derivatives by."""
    form, best = as_squares(form), None
    for plan in SOLVERS:
        budget = best.cost if best else math.inf
        if plan is _sparse.plan:  # whose derivatives take a factorisation or two each
            budget /= max(derivatives / _FEW_DERIVATIVES, 1)
        best = plan(form, budget) or best
    if best is None:
        raise too_dense(sum(form.parts.values()), form.parts)

    def build() -> Solver:
        try:
            return in_terms_of_x(form, best.build())
        except TooLargeError:  # dense rows that would not reduce
            if (other := _sparse.plan(form, math.inf)) is None or other.cost == best.cost:
                raise
            return in_terms_of_x(form, other.build())

    return Plan(best.cost, build)


def too_dense(size: int, names: Iterable[str]) -> TooLargeError:
    return TooLargeError(
        f"The model is too large: the {size:,} elements of {listed(names)} are tied "
        f"together densely, and a dense block may have at most {MAX_DENSE:,}."
    )
