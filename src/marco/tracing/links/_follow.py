"""Runs a trace again under JAX's tracer, and follows each array that is a `Fraction`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.tracing._guarded import primitives_in
from marco.tracing._operation import Loop, Operation
from marco.tracing._walk import CALLS, CUSTOM_CALLS, walk
from marco.tracing.links._rules import MOVES, SAME, SOURCES, Followed, fraction_of


def follow(closed: Any, arguments: Sequence[Followed], seen: dict | None = None) -> list[Followed]:
    """The outputs of a closed jaxpr. `seen` makes work that is repeated yield the same arrays."""
    seen = {} if seen is None else seen
    return walk(closed, arguments, partial(_constant, seen), partial(_step, seen))


def _constant(seen: dict, value: Any, dtype: Any) -> Followed:
    if not isinstance(value, jax.Array) and not np.ndim(value):
        value = np.asarray(value, dtype)
    if not isinstance(value, np.ndarray | jax.Array) or not jnp.issubdtype(value.dtype, jnp.number):
        return Followed(value)
    array = np.asarray(value)
    uniform = array.size and not np.iscomplexobj(array) and (array == array.flat[0]).all()
    found = Followed(value, number=float(array.flat[0]) if uniform else None)
    return seen.setdefault((array.dtype, array.tobytes()) if not array.ndim else id(value), found)


def _step(seen: dict, op: Operation, operands: list[Followed]) -> Sequence[Followed]:
    name, params = op.name, op.params
    has_x = any(operand.has_x for operand in operands)
    if name == "scan" and has_x and _makes_fractions(op.body):
        return _scan(Loop(op), operands)
    if name in CALLS | CUSTOM_CALLS:
        linked = has_x and (any(one.fraction for one in operands) or _makes_fractions(op.body))
        may_copy = name == "jit" and not has_x and len(op.body.eqns) <= 4  # as `expand_dims` does
        if linked or may_copy:
            return follow(op.body, operands, seen)
    key = op.key, tuple(id(operand.array) for operand in operands)
    if key not in seen:
        arrays, fraction, number = op.alone(*(operand.array for operand in operands)), None, None
        if has_x and len(arrays) == 1:
            fraction = fraction_of(name, params, operands, lambda *others: op.alone(*others)[0])
        elif name in SAME | MOVES - {"gather"} and jnp.issubdtype(arrays[0].dtype, jnp.floating):
            number = operands[0].number
        seen[key] = [Followed(array, has_x, fraction, number, (name, operands)) for array in arrays]
    return seen[key]


def _makes_fractions(body: Any) -> bool:
    return not SOURCES.isdisjoint(primitives_in(body))


def _scan(loop: Loop, operands: list[Followed]) -> list[Followed]:
    """A fraction that a step makes is stacked in its parts. What is stacked gains an axis."""
    fixed, inputs, carried = operands[: loop.fixed], operands[loop.fixed :], loop.carried
    flags = [one.has_x for one in inputs]
    outputs: list[Followed] = []

    def step(carry: list, sliced: list) -> tuple[list, list]:
        given = map(Followed, [*carry, *sliced], flags)
        outputs[:] = follow(loop.body, [*fixed, *given])
        stacked = [(one.array, _arrays_of(one)) for one in outputs[carried:]]
        return [one.array for one in outputs[:carried]], stacked

    arrays = [one.array for one in inputs]
    options = {key: loop.op.params[key] for key in ("length", "reverse")}
    while True:  # until x has reached every part of the carry that it ever will
        last, stacked = jax.lax.scan(step, arrays[:carried], arrays[carried:], **options)
        reached = [flag or one.has_x for flag, one in zip(flags[:carried], outputs, strict=False)]
        if reached == flags[:carried]:
            break
        flags[:carried], step = reached, partial(step)  # a new function is traced anew
    results = list(map(Followed, last, reached))
    for one, (array, parts) in zip(outputs[carried:], stacked, strict=True):
        stacks = iter(parts)
        fraction = one.fraction and one.fraction.map(lambda _, stacks=stacks: next(stacks))  # type: ignore[misc]
        results.append(Followed(array, one.has_x, fraction, one.number))
    return results


def _arrays_of(value: Followed) -> list[Any]:
    """Those of its fraction, in the order in which `map` visits them."""
    arrays: list[Any] = []
    if value.fraction is not None:
        value.fraction.map(lambda part: arrays.append(jnp.broadcast_to(part, value.array.shape)))
    return arrays
