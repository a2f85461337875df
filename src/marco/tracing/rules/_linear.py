"""Linear maps of whole arrays: sums, contractions, solves and transforms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from marco.symbolic._graph import Node
from marco.symbolic._polynomial import Polynomial, concatenate
from marco.tracing._operation import Operation, is_inexact
from marco.tracing.rules import _indexing, _sparse
from marco.tracing.rules._values import SMALL, Value, Values, has_x, is_known, value_of


def linear_in(
    values: Values, data: list[int], op: Operation, operands: Sequence[Value]
) -> Polynomial | None:
    """An operation that is linear in the operands `data`, if x is in those and no others."""
    others = [operand for i, operand in enumerate(operands) if i not in data]
    if has_x(others) or not has_x(operands) or not is_inexact(op.out_dtypes[0]):
        return None
    if op.name == "gather" and np.nan_to_num(op.params["fill_value"] or 0) != 0:
        return None
    sizes = np.cumsum([0] + [math.prod(op.shapes[i]) for i in data])

    def function(flat: jax.Array, *rest: Any) -> jax.Array:
        arguments = list(rest)
        for i, start, stop in zip(data, sizes, sizes[1:], strict=False):
            arguments.insert(i, flat[start:stop].reshape(op.shapes[i]))
        return op(*arguments)[0].ravel()

    poly = concatenate([values.expand(operands[i]) for i in data])
    labels = _indexing.independent_parts(op, data)
    dtypes = op.dtypes[data[0]], op.out_dtypes[0]
    return values.algebra.linear(function, poly, others, labels, dtypes)  # type: ignore[arg-type]


def _sum(values: Values, op: Operation, operand: Value) -> Polynomial:
    poly = values.expand(operand)
    kept = [axis for axis in range(len(op.shapes[0])) if axis not in op.params["axes"]]
    total = poly.sum_into(_indexing.labels(op.shapes[0], kept), math.prod(op.out_shapes[0]))
    total = values.algebra.shorten(total)
    total.nonnegative = poly.nonnegative
    return total


def _scatter_add(values: Values, op: Operation, *operands: Value) -> Polynomial | None:
    target, index, updates = operands
    if not is_known(index):
        return linear_in(values, [0, 2], op, operands)
    destination = _indexing.destinations(op, value_of(index))
    base = values.expand(target)
    return base + values.expand(updates).sum_into(destination, base.size)


def contracted(dot: Operation) -> int:
    """The number of products in each element of the result."""
    return math.prod(dot.shapes[0][axis] for axis in dot.params["dimension_numbers"][0][0])


def _dot(values: Values, op: Operation, *operands: Value) -> Polynomial | None:
    if not has_x(operands):
        entries = [int(np.count_nonzero(value_of(one))) for one in operands if is_known(one)]
        if not entries or _indexing.dense_is_cheaper(entries[0], math.prod(op.out_shapes[0])):
            return None
    left, right = map(values.expand, operands)
    product = _indexing.sparse_dot(values.algebra, left, right, op.shapes, op.params)
    return product or _bilinear(values, op, *operands)


def _solve(values: Values, op: Operation, matrix: Value, vector: Value) -> Polynomial | None:
    if isinstance(matrix, Polynomial) or isinstance(vector, Node):
        return None
    if matrix.shape[-1] <= SMALL and not matrix.known:
        # One small inverse serves every group that shares the matrix.
        inverse = _inverse(values, op, matrix)
        if product := _indexing.times_inverse(values.algebra, op, inverse, vector):
            return product
    return linear_in(values, [1], op, [matrix, vector])


def _inverse(values: Values, op: Operation, matrices: Node) -> Polynomial:
    """The steps of a `scan` each have a copy of one matrix, which is inverted once."""
    cells = matrices.shape[-1] ** 2
    if matrices.size > SMALL * cells:
        poly, within = values.expand(matrices), np.arange(matrices.size) % cells
        if poly.take(within).equals(poly):
            one = values.atoms.node(poly.take(within[:cells]), matrices.shape[-2:], matrices.dtype)
            return values.atoms.opaque(_indexing.inverse(op, one)).take(within)
    return values.atoms.opaque(_indexing.inverse(op, matrices))


def _bilinear(values: Values, op: Operation, *operands: Value) -> Polynomial | None:
    return linear_in(values, [0 if isinstance(operands[0], Polynomial) else 1], op, operands)


def _unary_linear(values: Values, op: Operation, operand: Value) -> Polynomial | None:
    return linear_in(values, [0], op, [operand])


def _sparse_times_dense(values: Values, op: Operation, *operands: Value) -> Polynomial | None:
    product = _sparse.sparse_matrix(values, op, *operands)
    return product or linear_in(values, [len(operands) - 1], op, operands)


def _convolve(values: Values, op: Operation, *operands: Value) -> Polynomial | None:
    return _sparse.short_filter(values, op, *operands) or _bilinear(values, op, *operands)


def _cumsum(values: Values, op: Operation, operand: Value) -> Polynomial | None:
    return _sparse.running_total(values, op, operand) or _unary_linear(values, op, operand)


LINEAR: dict[str, Callable[..., Polynomial | None]] = {
    "reduce_sum": _sum,
    "scatter-add": _scatter_add,
    "dot_general": _dot,
    "triangular_solve": _solve,
    "conv_general_dilated": _convolve,
    "bcoo_dot_general": _sparse_times_dense,
    "bcsr_dot_general": _sparse_times_dense,
    "cumsum": _cumsum,
    "fft": _unary_linear,
    "reduce_window_sum": _unary_linear,
}
