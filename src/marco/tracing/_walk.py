"""The one walk over a jaxpr. What a value is, and what each step does to it, is the caller's."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jax.extend import core

from marco.tracing._operation import Operation

T = TypeVar("T")

CALLS = frozenset({"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"})
# A walk that enters these reads only their values, so a false derivative cannot mislead it.
CUSTOM_CALLS = frozenset({"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"})


def walk(
    closed: Any,
    arguments: Sequence[T],
    constant: Callable[[Any, Any], T],
    step: Callable[[Operation, list[T]], Sequence[T]],
) -> list[T]:
    """The outputs. `constant` takes an array and its dtype, and `step` an operation's operands."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    values = {variable: constant(array, variable.aval.dtype) for variable, array in constants}
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> T:
        aval = variable.aval
        if isinstance(variable, core.Literal):
            return constant(variable.val, aval.dtype)
        return values[variable]

    for equation, done_with in _live_equations(jaxpr):
        results = step(Operation(equation, jaxpr), list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
        for variable in done_with:  # a polynomial may be large
            del values[variable]
    return list(map(read, jaxpr.outvars))


def _live_equations(jaxpr: Any) -> list[tuple[Any, set]]:
    """The equations that the outputs need, each with the variables that it is the last to read."""
    needed = {v for v in jaxpr.outvars if not isinstance(v, core.Literal)}
    live = []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            last = {v for v in equation.invars if not isinstance(v, core.Literal)} - needed
            live.append((equation, last))
            needed |= last
    return live[::-1]
