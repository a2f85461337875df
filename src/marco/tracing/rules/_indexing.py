"""Index bookkeeping for the linear primitives: which elements each result depends on."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.symbolic._graph import Node, Shape
from marco.symbolic._polynomial import Polynomial, check_size, classes, spans
from marco.tracing._algebra import Algebra
from marco.tracing._operation import Operation


def positions(shape: Shape) -> np.ndarray:
    check_size(math.prod(shape))
    return np.arange(math.prod(shape)).reshape(shape)


def labels(shape: Shape, axes: Sequence[int]) -> np.ndarray:
    """For each element of an array, its flat position among these axes alone."""
    check_size(math.prod(shape))
    return _along(np.arange(math.prod(shape)), shape, axes)


def gather(source: np.ndarray, index: np.ndarray, params: dict, fill: int) -> np.ndarray:
    options = {key: params[key] for key in ("dimension_numbers", "slice_sizes", "mode")}
    return np.asarray(jax.lax.gather(source, index, **options, fill_value=float(fill)))


def destinations(op: Operation, index: np.ndarray) -> np.ndarray:
    """Where a scatter adds each of its updates, or -1 if it drops it."""

    @jax.jit
    def pull_back(numbered: jax.Array, index: jax.Array) -> jax.Array:
        blank = jnp.zeros(op.shapes[0])
        _, transpose = jax.vjp(lambda u: op(blank, index, u)[0], jnp.zeros(op.shapes[2]))
        return transpose(numbered)[0]

    return np.asarray(pull_back(positions(op.shapes[0]) + 1.0, index)).astype(np.int64) - 1


def independent_parts(op: Operation, data: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Labels for the operands `data` and for the result, such that like depends only on like."""
    shape, out_shape, params = op.shapes[data[0]], op.out_shapes[0], op.params
    axes_in: list[int] = []
    axes_out: list[int] | None = None
    if op.name == "cumsum":
        axes_in = _others(shape, [params["axis"]])
    elif op.name == "fft":
        axes_in = list(range(len(shape) - len(params["fft_lengths"])))
    elif op.name == "triangular_solve":
        axes_in = _others(shape, [len(shape) - (2 if params["left_side"] else 1)])
    elif op.name == "dot_general":
        summed, batch = (list(axes[data[0]]) for axes in params["dimension_numbers"])
        free = _others(shape, summed + batch)
        start = len(batch) if data == [0] else len(out_shape) - len(free)
        axes_in, axes_out = batch + free, [*range(len(batch)), *range(start, start + len(free))]
    elif op.name == "gather":
        axes_in, axes_out = _untouched_by_gather(shape, out_shape, params)
    label_in = np.concatenate([labels(op.shapes[i], axes_in) for i in data])
    return label_in, labels(out_shape, axes_in if axes_out is None else axes_out)


def sparse_dot(
    algebra: Algebra, left: Polynomial, right: Polynomial, shapes: Sequence[Shape], params: dict
) -> Polynomial | None:
    """`dot_general`, entry by entry. None if dense linear algebra would do it much more cheaply."""
    sides, sizes = [], []
    for poly, shape, summed, batch in zip(
        (left, right), shapes, *params["dimension_numbers"], strict=True
    ):
        present, free = np.flatnonzero(poly.counts), _others(shape, [*summed, *batch])
        along = (_along(present, shape, axes) for axes in ([*batch, *summed], batch, free))
        sides.append((present, *along))
        sizes.append((math.prod(shape[a] for a in batch), math.prod(shape[a] for a in free)))
    (a, a_key, a_batch, a_free), (b, b_key, _, b_free) = sides
    (batches, rows), (_, columns) = sizes
    order = np.argsort(b_key, kind="stable")
    low, high = (np.searchsorted(b_key[order], a_key, side=side) for side in ("left", "right"))  # type: ignore[call-overload]
    if not (left.has_x and right.has_x):
        through = np.concatenate([[0], np.cumsum(right.counts[b[order]])])
        work = np.sum(np.maximum(left.counts[a] * (high - low), through[high] - through[low]))
        poly, side, width = (right, 1, rows) if right.has_x else (left, 0, columns)
        present, _, in_batch, in_free = sides[side]
        line = np.repeat(in_batch * sizes[side][1] + in_free, poly.counts[present])
        dense = len(classes(line, poly.variable)[0]) * width if poly.has_x else rows * columns
        if dense_is_cheaper(work, dense):
            return None
    i, j = spans(low, high - low)
    j = order[j]
    product = algebra.multiply(left.take(a[i]), right.take(b[j]))
    destination = (a_batch[i] * rows + a_free[i]) * columns + b_free[j]
    total = algebra.shorten(product.sum_into(destination, batches * rows * columns))
    total.nonnegative = product.nonnegative
    return total


def dense_is_cheaper(products: int, results: int) -> bool:
    return products > 16 * results + 100_000


def inverse(solve: Operation, matrix: Node) -> Node:
    """The matrix that a triangular solve multiplies by."""
    identity = np.broadcast_to(np.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return Node(lambda value: solve(value, identity)[0], [matrix], matrix.shape, matrix.dtype)


def times_inverse(
    algebra: Algebra, solve: Operation, inverse: Polynomial, vector: Polynomial
) -> Polynomial | None:
    ndim, order = len(solve.shapes[0]), 1 if solve.params["left_side"] else -1
    batch = tuple(range(ndim - 2))
    params = {"dimension_numbers": (((ndim - 1,), (ndim - 2,)), (batch, batch))}
    left, right = (inverse, vector)[::order]
    return sparse_dot(algebra, left, right, solve.shapes[::order], params)


def _untouched_by_gather(shape: Shape, out_shape: Shape, params: dict) -> tuple[list, list]:
    numbers: Any = params["dimension_numbers"]
    index_axes = _others(out_shape, numbers.offset_dims)
    axes_in = list(numbers.operand_batching_dims)
    axes_out = [index_axes[axis] for axis in numbers.start_indices_batching_dims]
    sliced = _others(shape, [*numbers.collapsed_slice_dims, *axes_in])
    for axis, out_axis in zip(sliced, numbers.offset_dims, strict=True):
        if params["slice_sizes"][axis] == shape[axis]:
            axes_in.append(axis)
            axes_out.append(out_axis)
    return axes_in, axes_out


def _along(elements: np.ndarray, shape: Shape, axes: Sequence[int]) -> np.ndarray:
    position = np.zeros_like(elements)
    for axis in axes:
        coordinate = elements // max(math.prod(shape[axis + 1 :]), 1) % max(shape[axis], 1)
        position = position * shape[axis] + coordinate
    return position


def _others(shape: Shape, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(len(shape)) if axis not in axes]
