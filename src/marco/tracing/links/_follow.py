"""Runs a trace again under JAX's tracer, and follows each array that is a `Fraction`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from marco.runtime._traces import nested
from marco.tracing.links._rules import MOVES, SAME, SOURCES, Traced, fraction_of

# Only their values are read.
_CALLS = frozenset(
    {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2", "custom_jvp_call",
     "custom_vjp_call"}
)  # fmt: skip


def follow(closed: Any, arguments: Sequence[Traced], seen: dict | None = None) -> list[Traced]:
    """The outputs of a closed jaxpr. `seen` makes work that is repeated yield the same arrays."""
    jaxpr, seen = getattr(closed, "jaxpr", closed), {} if seen is None else seen
    constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    values = {variable: _constant(value, seen) for variable, value in constants}
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Traced:
        aval = variable.aval
        if isinstance(variable, core.Literal):
            return _constant(np.asarray(variable.val, aval.dtype), seen)
        return values[variable]

    for equation in jaxpr.eqns:
        results = _step(equation, jaxpr, list(map(read, equation.invars)), seen)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _constant(value: Any, seen: dict) -> Traced:
    if not isinstance(value, np.ndarray | jax.Array) or not jnp.issubdtype(value.dtype, jnp.number):
        return Traced(value)
    array = np.asarray(value)
    uniform = array.size and not np.iscomplexobj(array) and (array == array.flat[0]).all()
    found = Traced(value, number=float(array.flat[0]) if uniform else None)
    return seen.setdefault((array.dtype, array.tobytes()) if not array.ndim else id(value), found)


def _step(equation: Any, parent: Any, operands: list[Traced], seen: dict) -> Sequence[Traced]:
    name, params = equation.primitive.name, equation.params
    has_x = any(operand.has_x for operand in operands)
    if name in _CALLS or name == "scan":
        body = next(params[key] for key in ("jaxpr", "call_jaxpr") if key in params)
        if name == "scan" and has_x and _makes_fractions(body):
            return _scan(equation, body, operands)
        linked = has_x and (any(one.fraction for one in operands) or _makes_fractions(body))
        may_copy = name == "jit" and not has_x and len(body.eqns) <= 4  # as `expand_dims` does
        if name != "scan" and (linked or may_copy):
            return follow(body, operands, seen)
    key = (name, tuple(params.items()), tuple(id(operand.array) for operand in operands))
    if key not in seen:
        run = partial(_run, equation, parent)
        arrays, fraction, number = run(*(operand.array for operand in operands)), None, None
        if has_x and len(arrays) == 1:
            fraction = fraction_of(name, params, operands, lambda *others: run(*others)[0])
        elif name in SAME | MOVES - {"gather"} and jnp.issubdtype(arrays[0].dtype, jnp.floating):
            number = operands[0].number
        seen[key] = [Traced(array, has_x, fraction, number, (name, operands)) for array in arrays]
    return seen[key]


def _run(equation: Any, parent: Any, *arrays: Any) -> list[Any]:
    """One equation, which keeps its place in the user's code."""
    inputs = [core.Var(variable.aval) for variable in equation.invars]
    alone = [equation.replace(invars=inputs)]
    names = parent.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr([], inputs, equation.outvars, alone, equation.effects, names)
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*arrays)


def _makes_fractions(body: Any) -> bool:
    return any(one.primitive.name in SOURCES for inner in nested(body) for one in inner.eqns)


def _scan(equation: Any, body: Any, operands: list[Traced]) -> list[Traced]:
    """A fraction that a step makes is stacked in its parts. What is stacked gains an axis."""
    whole, carried = (
        sum(variable.aval.ndim == aval.ndim for variable, aval in zip(*pair, strict=True))
        for pair in ((equation.invars, body.in_avals), (equation.outvars, body.out_avals))
    )
    fixed, inputs = operands[: whole - carried], operands[whole - carried :]
    flags = [one.has_x for one in inputs]
    outputs: list[Traced] = []

    def step(carry: list, sliced: list) -> tuple[list, list]:
        given = map(Traced, [*carry, *sliced], flags)
        outputs[:] = follow(body, [*fixed, *given])
        stacked = [(one.array, _arrays_of(one)) for one in outputs[carried:]]
        return [one.array for one in outputs[:carried]], stacked

    arrays = [one.array for one in inputs]
    options = {key: equation.params[key] for key in ("length", "reverse")}
    while True:  # until x has reached every part of the carry that it ever will
        last, stacked = jax.lax.scan(step, arrays[:carried], arrays[carried:], **options)
        reached = [flag or one.has_x for flag, one in zip(flags[:carried], outputs, strict=False)]
        if reached == flags[:carried]:
            break
        flags[:carried], step = reached, partial(step)  # a new function is traced anew
    results = list(map(Traced, last, reached))
    for one, (array, parts) in zip(outputs[carried:], stacked, strict=True):
        stacks = iter(parts)
        fraction = one.fraction and one.fraction.map(lambda _, stacks=stacks: next(stacks))  # type: ignore[misc]
        results.append(Traced(array, one.has_x, fraction, one.number))
    return results


def _arrays_of(value: Traced) -> list[Any]:
    """Those of its fraction, in the order in which `map` visits them."""
    arrays: list[Any] = []
    if value.fraction is not None:
        value.fraction.map(lambda part: arrays.append(jnp.broadcast_to(part, value.array.shape)))
    return arrays
