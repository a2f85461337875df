"""Which elements of the predictors each element of a later array depends on."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from marco.symbolic._graph import Node, history
from marco.symbolic._polynomial import Polynomial, variables, zeros
from marco.tracing._interpreter import Interpreter
from marco.tracing._operation import Operation
from marco.tracing._walk import CUSTOM_CALLS
from marco.tracing.rules import _indexing
from marco.tracing.rules._arithmetic import ARITHMETIC
from marco.tracing.rules._moves import MOVES, SAME, move
from marco.tracing.rules._nonlinear import ELEMENTWISE
from marco.tracing.rules._values import broadcast

MOST_PREDICTORS = 12  # in one row

_SPECIAL = {"igamma", "igammac", "regularized_incomplete_beta", "polygamma", "zeta", "nextafter"}
_ELEMENTWISE = ELEMENTWISE | _SPECIAL | {*ARITHMETIC, "bessel_i0e", "bessel_i1e"}


class Check(NamedTuple):
    """An `all` or an `any` of a whole array, as a library makes to check its parameters."""

    node: Node
    usually: bool
    conditions: Polynomial


class Reach:
    """The variables of each polynomial number the predictors' elements from 1, in order.

    A `Check` is taken to depend on none. That is so wherever it has its usual value.
    """

    def __init__(self, predictors: Sequence[Node], free: Iterable[Node]) -> None:
        ends = np.cumsum([1, *(node.size for node in predictors)])
        self._found: dict[Node, Polynomial | None] = {
            node: variables(np.arange(start, start + node.size))
            for node, start in zip(predictors, ends, strict=False)
        }
        self._free, self._interpreter = set(free), Interpreter()
        self.checks: list[Check] = []

    def __call__(self, output: Node) -> Polynomial | None:
        """None if an element depends on too many."""
        for node in history([output], lambda one: one in self._found or one in self._free):
            if node.origin is None or not any(one in self._found for one in node.origin[1]):
                self._free.add(node)
            else:
                found = self._step(node, *node.origin)
                is_narrow = found is not None and found.counts.max(initial=0) <= MOST_PREDICTORS
                self._found[node] = found if is_narrow else None
        return self._found.get(output, zeros(output.size))

    def _step(
        self, node: Node, op: Operation, operands: Sequence[Node], index: int
    ) -> Polynomial | None:
        given = {i: self._found[one] for i, one in enumerate(operands) if one in self._found}
        inputs = {i: found for i, found in given.items() if found is not None}
        if len(inputs) < len(given):
            return None
        if op.name in CUSTOM_CALLS:
            inner = self._interpreter.run(op.body, operands)[index]
            assert isinstance(inner, Node)
            return self(inner)
        if op.name in SAME:
            return inputs.get(index, zeros(node.size))
        if op.name in _ELEMENTWISE:
            return _union(broadcast(inputs[i], op.shapes[i], node.shape) for i in inputs)
        places = range(len(operands))[MOVES.get(op.name, slice(None))]
        if op.name in MOVES and all(operands[i].known for i in places):
            parts = [
                one if i in places else inputs.get(i, zeros(one.size))
                for i, one in enumerate(operands)
            ]
            moved = move(self._interpreter.values, op, parts)
            return moved[index].keep(moved[index].variable > 0) if moved else None
        if op.name in ("reduce_and", "reduce_or") and node.size == 1 and node.dtype == bool:
            self.checks.append(Check(node, op.name == "reduce_and", inputs[0]))
            return zeros(1)
        pooled = [_pooled(op, i, inputs[i], index) for i in inputs]
        return None if None in pooled else _union(one for one in pooled if one is not None)


def _union(parts: Iterable[Polynomial]) -> Polynomial:
    total = reduce(lambda a, b: a if a.equals(b) else a + b, parts)
    return total.map(np.ones_like) if (total.coefficient != 1).any() else total


def _pooled(op: Operation, place: int, reach: Polynomial, index: int) -> Polynomial | None:
    """Each result depends on all of an operand, but for the axes that the operation leaves be."""
    shape, size = op.shapes[place], int(np.prod(op.out_shapes[index]))
    source, target = np.zeros(reach.size, int), np.zeros(size, int)
    along = op.params.get("axes", [op.params.get("axis", op.params.get("dimension"))])
    kept = [axis for axis in range(len(shape)) if axis not in along]
    if op.name.startswith(("reduce_", "arg")) and "axes" in op.params:
        source, target = _indexing.labels(shape, kept), np.arange(size)
    elif op.name.startswith("cum") or op.name == "sort":
        source = target = _indexing.labels(shape, kept)
    elif op.name == "dot_general" or (op.name, place) in (("gather", 0), ("triangular_solve", 1)):
        source, target = _indexing.independent_parts(op, [place])
    pooled = reach.sum_into(source, int(target.max(initial=0)) + 1)
    return pooled.take(target) if pooled.counts.max() <= MOST_PREDICTORS else None
