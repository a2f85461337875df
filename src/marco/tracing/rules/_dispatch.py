"""Finds a primitive's rule. One that has none is an obstacle."""

import math
from collections.abc import Sequence

import numpy as np

from marco.symbolic._graph import Node
from marco.symbolic._polynomial import MAX_ENTRIES, Polynomial, TooLargeError, check_size
from marco.tracing._operation import Operation, is_inexact
from marco.tracing.rules._arithmetic import ARITHMETIC
from marco.tracing.rules._branches import select, validity
from marco.tracing.rules._linear import LINEAR
from marco.tracing.rules._moves import MOVES, SAME, move
from marco.tracing.rules._nonlinear import (
    COMPARISONS,
    ELEMENTWISE,
    obstacle_where_x,
    reason,
    repeated,
)
from marco.tracing.rules._values import DEEPEST, SMALL, Value, Values
from marco.tracing.rules._widths import refuse_if_dense

_ALGEBRAIC = ARITHMETIC | LINEAR
_SUMS = frozenset({"reduce_sum", "dot_general", "scatter-add"})


def apply(values: Values, op: Operation, operands: Sequence[Value]) -> list[Value]:
    """The results of an operation that has x among its operands."""
    values.algebra.operation = op
    check_size(max(map(math.prod, op.out_shapes), default=0))
    refuse_if_dense(op, operands)
    results = _exact(values, op, operands)
    if results is not None and op.name in _SUMS:
        results = [values.algebra.name_long_sums(results[0])]
    if results is None and op.name in ELEMENTWISE:
        results = [obstacle_where_x(values, op, operands)]
    if results is None:
        causes = [operand for operand in operands if isinstance(operand, Polynomial)]
        results = [
            values.algebra.obstacle(np.ones(math.prod(shape), bool), reason(op), *causes)
            for shape in op.out_shapes
        ]
    return list(map(values.settle, results, op.out_shapes, op.out_dtypes))


def from_history(values: Values, node: Node) -> Polynomial | None:
    if node.origin is None or values.depth > DEEPEST or node.size > MAX_ENTRIES:
        return None
    op, operands, index = node.origin
    if node.size <= SMALL and op.name not in MOVES and op.name not in SAME:
        return None
    values.depth += 1
    try:
        if results := _exact(values, op, operands):
            return results[index]
        return repeated(values, op, operands) if op.name in ELEMENTWISE else None
    except TooLargeError:
        return None
    finally:
        values.depth -= 1


def _exact(values: Values, op: Operation, operands: Sequence[Value]) -> list[Polynomial] | None:
    if op.name in SAME or (op.name == "reshape" and op.params["dimensions"] is None):
        return list(map(values.expand, operands))
    if op.name in MOVES:
        return move(values, op, operands)
    if op.name == "select_n":
        result = select(values, op, operands)
    elif op.name in COMPARISONS or op.name == "is_finite":
        result = validity(values, op, operands)
    elif op.name in _ALGEBRAIC and is_inexact(op.out_dtypes[0]):
        result = _ALGEBRAIC[op.name](values, op, *operands)
    else:
        result = None
    return None if result is None else [result]
