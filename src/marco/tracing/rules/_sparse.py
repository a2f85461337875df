"""Linear maps that stay sparse: running totals, short filters and sparse matrices.

Each rule gives None where the general way, a column of the map at a time, should be taken.
"""

import math
from typing import Any

import jax
import numpy as np

from marco.symbolic._polynomial import MAX_DENSE, MAX_ENTRIES, Polynomial, classes
from marco.tracing._algebra import LONG, LONGEST_QUADRATIC, QUADRATIC_STATE, dense_recurrence
from marco.tracing._operation import Operation
from marco.tracing.rules import _indexing
from marco.tracing.rules._values import Value, Values, is_known, value_of


def running_total(values: Values, op: Operation, poly: Value) -> Polynomial | None:
    shape, axis, algebra = op.shapes[0], op.params["axis"], values.algebra
    if not isinstance(poly, Polynomial) or shape[axis] <= LONG:
        return None
    if algebra.degree(poly).max() > (1 if shape[axis] > LONGEST_QUADRATIC else 2):
        return algebra.obstacle(np.ones(poly.size, bool), QUADRATIC_STATE, poly)
    lines = _indexing.labels(shape, [other for other in range(len(shape)) if other != axis])
    width = len(classes(lines[poly.element], poly.variable)[0]) / (lines.max() + 1)
    if width <= LONG:
        return None
    if not algebra.definable(poly).all():
        if width > MAX_DENSE + 1:
            raise dense_recurrence()
        return None
    backward = op.params["reverse"]
    previous = np.roll(_indexing.positions(shape), -1 if backward else 1, axis)
    np.moveaxis(previous, axis, 0)[-1 if backward else 0] = -1
    # The same totals defined twice would leave the second no innovations to replace.
    known = values.totals.setdefault((shape, axis, backward), [])
    for terms, totals in known:
        if terms.equals(poly):
            return totals
    totals = algebra.undefined(poly.size, [poly])
    algebra.define(totals, totals.take(previous) + poly, shape[axis])
    known.append((poly, totals))
    return totals


def short_filter(values: Values, op: Operation, signal: Value, taps: Value) -> Polynomial | None:
    count, size = math.prod(op.shapes[1]), math.prod(op.out_shapes[0])
    if not isinstance(signal, Polynomial) or isinstance(taps, Polynomial) or signal.size <= LONG:
        return None
    if count > signal.size // 4 or count * size > MAX_ENTRIES or op.dtypes[0] != np.float64:
        return None
    # A filter of one tap moves elements, so it shows where that tap reads.
    move = jax.jit(jax.vmap(lambda numbered, tap: op(numbered, tap)[0].ravel(), (None, 0)))
    numbered = _indexing.positions(op.shapes[0]) + 1.0
    reads = np.rint(np.asarray(move(numbered, np.eye(count).reshape(count, *op.shapes[1]))))
    output, tap = np.nonzero(reads.T)
    source = reads[tap, output].astype(np.int64) - 1
    return _weighted_sums(values, op, signal.take(source), values.expand(taps).take(tap), output)


def sparse_matrix(values: Values, op: Operation, *operands: Value) -> Polynomial | None:
    """A BCOO or BCSR matrix, or a BCOO vector, times an array."""
    data, *where, poly = operands
    (summed, other), (batch, _) = op.params["dimension_numbers"]
    shape = op.params["lhs_spinfo"].shape
    is_plain = len(op.shapes[0]) == 1 and len(summed) == 1 and not batch and len(shape) <= 2
    if not is_plain or not isinstance(poly, Polynomial) or not all(map(is_known, where)):
        return None
    index: Any = value_of(where[0]).astype(np.int64)
    if len(where) == 2:
        rows = np.searchsorted(value_of(where[1]), np.arange(len(index)), side="right") - 1
        index = np.stack([rows, index], axis=1)
    if index.ndim != 2 or (index < 0).any():
        return None
    entry = np.flatnonzero((index < shape).all(axis=1))  # the others are padding
    lines = np.moveaxis(_indexing.positions(op.shapes[-1]), other[0], 0)
    source = lines.reshape(len(lines), -1)[index[entry, summed[0]]]
    row, width = np.delete(index[entry], summed[0], axis=1).sum(axis=1), source.shape[1]
    weights = values.expand(data).take(np.repeat(entry, width))
    output = row[:, None] * width + np.arange(width)
    return _weighted_sums(values, op, poly.take(source), weights, output)


def _weighted_sums(
    values: Values, op: Operation, terms: Polynomial, weights: Polynomial, output: np.ndarray
) -> Polynomial:
    total = values.algebra.multiply(terms, weights).sum_into(output, math.prod(op.out_shapes[0]))
    return values.algebra.shorten(total)
