"""Where a density stops being affine in x. The arrays there are its linear predictors."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from marco.symbolic._graph import Node, history
from marco.tracing._operation import Loop, Operation, is_inexact
from marco.tracing._walk import CALLS, walk
from marco.tracing.rules._linear import LINEAR
from marco.tracing.rules._moves import MOVES, SAME
from marco.tracing.rules._nonlinear import COMPARISONS

_ELEMENTWISE = frozenset({"add", "add_any", "sub", "neg", "mul", "div", "select_n"})
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})
_PRODUCTS |= {"bcoo_dot_general", "bcsr_dot_general"}
# The operands that must be free of x.
_FIXED = MOVES | {"div": slice(1, 2), "scatter-add": slice(1, 2)}
_FIXED |= dict.fromkeys(["select_n", "triangular_solve"], slice(1))
_AFFINE = _ELEMENTWISE | SAME | {*MOVES, *LINEAR, "convert_element_type"}


class Degree(IntEnum):
    FREE = 0
    AFFINE = 1
    CURVED = 2


class Predictors:
    """How x enters all that the outputs are computed from."""

    def __init__(self, x: Iterable[Node], outputs: Sequence[Node]) -> None:
        self._source = {node: node for node in x}
        self._degree = dict.fromkeys(self._source, Degree.AFFINE)
        for node in history(outputs):
            if node.origin is None or not (inputs := self.inputs(node)) or self._is_validity(node):
                continue
            op, operands, index = node.origin
            self._degree[node] = _degrees(op, list(map(self.degree, operands)))[index]
            if self._degree[node] == Degree.AFFINE:
                only_rescales = len(inputs) == 1 and _keeps_elements_apart(op, operands)
                self._source[node] = self._source[inputs[0]] if only_rescales else node

    def degree(self, node: Node) -> Degree:
        return self._degree.get(node, Degree.FREE)

    def inputs(self, node: Node) -> list[Node]:
        """Its operands that hold x."""
        return [one for one in (node.origin[1] if node.origin else ()) if self.degree(one)]

    def of(self, outputs: Sequence[Node]) -> list[Node]:
        """The affine arrays through which x reaches these. Each is taken as early as can be, before
        it is scaled, shifted or copied, so that all the uses of one predictor find the same."""
        curved = history(outputs, lambda node: self.degree(node) != Degree.CURVED)
        used = [*outputs, *(one for node in curved for one in self.inputs(node))]
        found = {self._source[one] for one in used if self.degree(one) == Degree.AFFINE}
        return sorted(found, key=lambda node: node.order)

    def is_sum(self, node: Node) -> bool:
        """Whether it is affine in its operands that hold x."""
        if node.origin is None or node.origin[0].name not in _AFFINE:
            return False
        op, operands, index = node.origin
        given = [min(self.degree(one), Degree.AFFINE) for one in operands]
        return _degrees(op, given)[index] == Degree.AFFINE

    def _is_validity(self, node: Node) -> bool:
        """`v == v`, `v < inf` and `isfinite(v)` are the same for every finite x."""
        assert node.origin is not None
        (op, operands, _), inputs = node.origin, set(self.inputs(node))
        if op.name not in COMPARISONS | {"is_finite"} or len(inputs) > 1:
            return False
        are_infinite = all(n.known and np.isinf(n.value).all() for n in set(operands) - inputs)
        return are_infinite and self.degree(inputs.pop()) == Degree.AFFINE


def _keeps_elements_apart(op: Operation, operands: Sequence[Node]) -> bool:
    if op.name in MOVES:
        return all(index.known for index in operands[MOVES[op.name]])
    return op.name in _ELEMENTWISE | SAME | {"convert_element_type"}


def _degrees(op: Operation, given: list[Any]) -> Sequence[Degree]:
    """Of its results. Whatever this takes for affine is proved to be so afterwards."""
    highest, count = max(given, default=Degree.FREE), len(op.out_shapes)
    if not highest:
        return [highest] * count
    if op.name in CALLS:
        return _through(op.body, given)
    if op.name == "scan":
        return _through_loop(Loop(op), given)
    if op.name == "cond" and not given[0]:
        cases = (_through(branch, given[1:]) for branch in op.params["branches"])
        return list(map(max, zip(*cases, strict=True)))
    if op.name == "custom_linear_solve":
        return [Degree.CURVED if any(given[:-count]) else highest] * count
    is_affine = op.name in _AFFINE and is_inexact(op.out_dtypes[0])
    is_affine &= not any(given[_FIXED.get(op.name, slice(0))])
    is_affine &= op.name not in _PRODUCTS or np.count_nonzero(given) == 1
    return [highest if is_affine else Degree.CURVED] * count


def _through(body: Any, given: Sequence[Degree]) -> list[Degree]:
    return walk(body, given, lambda *_: Degree.FREE, _degrees)


def _through_loop(loop: Loop, given: list[Degree]) -> list[Degree]:
    carry = slice(loop.fixed, loop.whole)
    while True:
        results = _through(loop.body, given)
        if (reached := list(map(max, given[carry], results))) == given[carry]:
            return reached + results[loop.carried :]
        given[carry] = reached
