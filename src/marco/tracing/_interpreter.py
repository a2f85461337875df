"""Runs a trace on nodes and polynomials, through calls, loops and branches."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from marco.symbolic._graph import Node, constant
from marco.symbolic._polynomial import Polynomial, TooLargeError, concatenate
from marco.tracing._loops import Loop, all_steps
from marco.tracing._operation import Operation, is_inexact, widen, widened
from marco.tracing.rules._branches import choose
from marco.tracing.rules._dispatch import apply, from_history
from marco.tracing.rules._values import Value, Values

_CALLS = frozenset({"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"})
# Only their values are read, so a derivative that lies about x cannot mislead.
_CUSTOM_CALLS = frozenset({"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"})
_FEW_STEPS = 16  # a longer `scan` is not unrolled


class Interpreter:
    def __init__(self) -> None:
        self.values = Values(from_history)
        # Work that is repeated, as in every step of a loop, yields the same nodes.
        self._constants: dict[Any, tuple[Any, Node]] = {}
        self._results: dict[Any, list[Node]] = {}

    def run(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        values: dict[Any, Value] = {v: self._constant(c, v.aval.dtype) for v, c in constants}
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(variable: Any) -> Value:
            aval = variable.aval
            if isinstance(variable, core.Literal):
                return self._constant(variable.val, aval.dtype)
            return values[variable]

        for equation in _live_equations(jaxpr):
            results = self._step(Operation(equation, jaxpr), list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _step(self, op: Operation, operands: list[Value]) -> Sequence[Value]:
        nodes = [operand for operand in operands if isinstance(operand, Node)]
        has_x = len(nodes) < len(operands)
        if op.name in _CALLS or (op.name in _CUSTOM_CALLS and has_x):
            body = next(op.params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in op.params)
            return self.run(body, operands)
        if not has_x:
            key = (op.name, tuple(op.params.items()), tuple(nodes))
            if key not in self._results:
                self._results[key] = op.defer(nodes)
            return self._results[key]
        if op.name == "scan":
            return self._scan(op, operands)
        if op.name == "cond" and isinstance(operands[0], Node):
            return self._cond(op, operands[0], operands[1:])
        if op.name == "custom_linear_solve":
            lengths = op.params["const_lengths"]
            start = lengths.matvec + lengths.vecmat
            arguments = operands[start : start + lengths.solve] + operands[sum(lengths) :]
            return self.run(op.params["jaxprs"].solve, arguments)
        return apply(self.values, op, operands)

    def _scan(self, op: Operation, operands: list[Value]) -> list[Value]:
        loop = Loop(op)
        if loop.length > _FEW_STEPS:
            with suppress(TooLargeError):
                if results := all_steps(loop, self.values, self.run, operands):
                    return results
        return self._unroll(loop, operands)

    def _unroll(self, loop: Loop, operands: list[Value]) -> list[Value]:
        op, body, length, whole, carried = loop.op, loop.body, loop.length, loop.whole, loop.carried
        fixed, carry = operands[: loop.fixed], operands[loop.fixed : whole]
        steps: dict[int, list[Value]] = {}
        for step in loop.steps.tolist():
            scanned = zip(operands[whole:], body.in_avals[whole:], strict=True)
            results = self.run(body, [*fixed, *carry, *(self._at(v, step, a) for v, a in scanned)])
            carry, steps[step] = results[:carried], results[carried:]
        stacked = zip(op.out_shapes[carried:], op.out_dtypes[carried:], strict=True)
        return carry + [
            self._stack([steps[step][i] for step in range(length)], shape, dtype)
            for i, (shape, dtype) in enumerate(stacked)
        ]

    def _at(self, value: Value, step: int, aval: Any) -> Value:
        if isinstance(value, Node) and (value.known or not is_inexact(value.dtype)):
            node = Node(lambda array: array[step], [value], aval.shape, value.dtype)
            if value.narrow is not value:
                node.narrow = self._at(value.narrow, step, aval)  # type: ignore[assignment]
            return node
        size = math.prod(aval.shape)
        part = self.values.expand(value).take(step * size + np.arange(size))
        return self.values.settle(part, aval.shape, widen(aval.dtype))

    def _stack(self, parts: list[Value], shape: tuple[int, ...], dtype: Any) -> Value:
        nodes = [part for part in parts if isinstance(part, Node)]
        if len(nodes) == len(parts) > 0 and not is_inexact(dtype):
            return Node(lambda *arrays: jnp.stack(arrays), nodes, shape, dtype)
        return self.values.settle(concatenate(list(map(self.values.expand, parts))), shape, dtype)

    def _cond(self, op: Operation, which: Node, operands: list[Value]) -> list[Value]:
        branches = op.params["branches"]
        if which.known:
            return self.run(branches[int(which.value)], operands)
        cases = [
            self.run(branch, [_guard(operand, which, number) for operand in operands])
            for number, branch in enumerate(branches)
        ]
        results = []
        for i, (shape, dtype) in enumerate(zip(op.out_shapes, op.out_dtypes, strict=True)):
            selector = self.values.expand(which).take(np.zeros(math.prod(shape), np.int64))
            chosen = choose(self.values, selector, [self.values.expand(case[i]) for case in cases])
            results.append(self.values.settle(chosen, shape, dtype))
        return results

    def _constant(self, value: Any, dtype: Any) -> Node:
        is_key = jax.dtypes.issubdtype(dtype, jax.dtypes.extended)
        array = value if is_key else np.asarray(value).astype(dtype, copy=False)
        key = (str(dtype), array.tobytes()) if array.ndim == 0 and not is_key else id(value)
        if key not in self._constants:
            self._constants[key] = (value, widened(constant(array)))
        return self._constants[key][1]


def arguments_of(trace: Any) -> list[Node]:
    return [Node(None, (), aval.shape, np.dtype(np.float64)) for aval in trace.in_avals]


def _live_equations(jaxpr: Any) -> list[Any]:
    """The equations that the outputs need."""
    needed = {v for v in jaxpr.outvars if not isinstance(v, core.Literal)}
    live = []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            live.append(equation)
            needed.update(v for v in equation.invars if not isinstance(v, core.Literal))
    return live[::-1]


def _guard(value: Value, which: Node, number: int) -> Value:
    """Every branch is run. A NaN in one that is not taken must stay out of the gradient."""
    if isinstance(value, Polynomial) or value.known or not is_inexact(value.dtype):
        return value
    return Node(
        lambda array, taken: jnp.where(taken == number, array, jax.lax.stop_gradient(array)),
        [value, which],
        value.shape,
        value.dtype,
    )
