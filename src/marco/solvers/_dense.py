"""The dense solver: all of x is one block."""

import numpy as np

from marco.solvers._blocked import blocked_solver
from marco.solvers._interface import Plan
from marco.solvers._reduction import BORDER, fewest_rows, reduce_rows
from marco.symbolic._form import Form
from marco.symbolic._polynomial import MAX_DENSE


def plan(form: Form, budget: float) -> Plan | None:
    size = sum(form.parts.values())
    # Another solver must halve the work to be worth its bookkeeping.
    cost = max(size, fewest_rows(form)) * size**2 / 2
    if size > MAX_DENSE or cost >= budget:
        return None
    group = np.full(size, BORDER)
    return Plan(cost, lambda: blocked_solver(reduce_rows(form, group), group))
