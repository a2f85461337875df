"""Primitives that only move elements about."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from marco.symbolic._graph import Node
from marco.symbolic._polynomial import Polynomial, concatenate, numbers
from marco.tracing._operation import Operation
from marco.tracing.rules import _indexing
from marco.tracing.rules._linear import linear_in
from marco.tracing.rules._values import Value, Values, is_known, value_of

SAME = frozenset({"copy", "copy_p", "stop_gradient", "squeeze", "name", "sharding_constraint",
                   "device_put", "optimization_barrier", "reduce_precision"})  # fmt: skip
# Each with the operands that say where to.
MOVES: dict[str, slice] = dict.fromkeys(
    ["broadcast_in_dim", "reshape", "transpose", "rev", "slice", "concatenate", "pad", "split",
     "stack", "unstack", "tile"], slice(0),
) | {"gather": slice(1, 2), "scatter": slice(1, 2), "dynamic_slice": slice(1, None),
     "dynamic_update_slice": slice(2, None)}  # fmt: skip


def move(values: Values, op: Operation, operands: Sequence[Value]) -> list[Polynomial] | None:
    where = range(len(operands))[MOVES[op.name]]
    indices = [operands[i] for i in where]
    data = [i for i in range(len(operands)) if i not in where]
    if not all(isinstance(index, Node) for index in indices):
        return None
    if not all(map(is_known, indices)):
        result = linear_in(values, data, op, operands)
        return None if result is None else [result]
    arguments: list[Any] = [value_of(o) if i in where else None for i, o in enumerate(operands)]
    parts = [values.expand(operands[i]) for i in data]
    for i, start in zip(data, np.cumsum([0] + [part.size for part in parts]), strict=False):
        arguments[i] = start + _indexing.positions(op.shapes[i]).astype(np.float64)
    source = concatenate(parts)
    if op.name == "gather":
        index = _indexing.gather(arguments[0], arguments[1], op.params, source.size).astype(
            np.int64
        )
        if (index == source.size).any():
            fill = op.params["fill_value"]
            source = concatenate([source, numbers(np.array([np.nan if fill is None else fill]))])
        return [source.take(index)]
    return [source.take(index.astype(np.int64)) for index in op.at_once(*arguments)]
