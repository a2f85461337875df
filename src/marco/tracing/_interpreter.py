"""Runs a trace on nodes and polynomials, through calls, loops and branches."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.symbolic._graph import Node, constant, program
from marco.symbolic._polynomial import MAX_DENSE, Polynomial, TooLargeError, classes, concatenate
from marco.tracing._algebra import LONG, dense_recurrence
from marco.tracing._guarded import guarded
from marco.tracing._loops import all_steps
from marco.tracing._operation import Loop, Operation, is_inexact, widen, widened
from marco.tracing._walk import CALLS, CUSTOM_CALLS, walk
from marco.tracing.rules._branches import choose
from marco.tracing.rules._dispatch import apply, from_history
from marco.tracing.rules._values import Value, Values

_FEW_STEPS = 16  # a longer `scan` is not unrolled


class Interpreter:
    def __init__(self) -> None:
        self.values = Values(from_history)
        # Work that is repeated, as in every step of a loop, yields the same nodes.
        self._constants: dict[Any, tuple[Any, Node]] = {}
        self._results: dict[Any, list[Node]] = {}

    def run(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        return walk(closed, arguments, self._constant, self._step)

    def _step(self, op: Operation, operands: list[Value]) -> Sequence[Value]:
        nodes = [operand for operand in operands if isinstance(operand, Node)]
        has_x = len(nodes) < len(operands)
        if op.name in CALLS or (op.name in CUSTOM_CALLS and has_x):
            return self.run(op.body, operands)
        if not has_x:
            key = op.key, tuple(nodes)
            if key not in self._results:
                self._results[key] = op.defer(nodes, by=guarded)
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
        widths = []
        for step in loop.steps.tolist():
            scanned = zip(operands[whole:], body.in_avals[whole:], strict=True)
            results = self.run(body, [*fixed, *carry, *(self._at(v, step, a) for v, a in scanned)])
            carry, steps[step] = results[:carried], results[carried:]
            if len(steps) in (LONG // 2, LONG):
                widths.append(max(map(_width, results), default=0))
            # A state that gains variables at this rate would end as a dense block.
            if len(steps) == LONG and (widths[1] - widths[0]) * length > MAX_DENSE * LONG / 2:
                raise dense_recurrence()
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


def widened_program(trace: Any) -> Callable[..., list]:
    """The trace as a function that runs in double precision, with its constants computed once."""
    arguments = arguments_of(trace)
    return program(arguments, Interpreter().run(trace, arguments))


def _width(value: Value) -> int:
    """The most variables in one element."""
    if isinstance(value, Node):
        return 0
    return int(np.bincount(value.element[classes(value.element, value.variable)[0]]).max(initial=0))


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
