"""Chooses the solver with the least predicted cost."""

import math
from collections.abc import Iterable

from marco.core._arguments import listed
from marco.solvers import _dense, _grouped
from marco.solvers._interface import Plan
from marco.symbolic._form import Form
from marco.symbolic._polynomial import MAX_DENSE

# Each is (form, the cost to beat) -> a plan that beats it, or None.
SOLVERS = (_dense.plan, _grouped.plan)


def choose(form: Form) -> Plan:
    best = None
    for plan in SOLVERS:
        best = plan(form, best.cost if best else math.inf) or best
    if best is None:
        raise too_dense(sum(form.parts.values()), form.parts)
    return best


def too_dense(size: int, names: Iterable[str]) -> ValueError:
    return ValueError(
        f"The model is too large: the {size:,} elements of {listed(names)} do not fall into "
        f"independent groups, and a dense block may have at most {MAX_DENSE:,}. Marginalise "
        "fewer variables, or derive the marginal yourself and pass it to `marco.Model`."
    )
