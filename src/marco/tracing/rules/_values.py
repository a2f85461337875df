"""What a rule acts on: nodes, which are free of x, and polynomials."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from marco.symbolic._graph import Node, Shape
from marco.symbolic._polynomial import Polynomial
from marco.tracing._algebra import Algebra
from marco.tracing._operation import Operation
from marco.tracing.rules import _indexing

Value = Node | Polynomial

SMALL = 16  # arithmetic on this few numbers that depend on y alone is not worth looking into
DEEPEST = 40  # nor is more of a node's history than this


class Values:
    """Turns nodes into polynomials and back. `recall` expands a node from its history."""

    def __init__(self, recall: Callable[["Values", Node], Polynomial | None]) -> None:
        self.algebra = Algebra()
        self.atoms = self.algebra.atoms
        self.reciprocals: dict[Node, Polynomial] = {}
        self.totals: dict[Any, list[tuple[Polynomial, Polynomial]]] = {}  # (terms, their cumsum)
        self.depth = 0  # of `recall`
        self._expanded: dict[Node, Polynomial] = {}
        self._recall = recall

    def settle(self, poly: Polynomial, shape: Shape, dtype: Any) -> Value:
        """A node if x has dropped out."""
        if poly.has_x:
            return poly
        node = self.atoms.node(poly, shape, dtype)
        self._expanded[node] = poly
        return node

    def expand(self, value: Value) -> Polynomial:
        """A value as a polynomial, with as few atoms as its history allows.

        This is how a scale that is broadcast over a million rows is known to be one number.
        """
        if isinstance(value, Polynomial):
            return value
        if value not in self._expanded:
            self._expanded[value] = self._recall(self, value) or self.atoms.opaque(value)
        return self._expanded[value]

    def spread(self, op: Operation, operands: Sequence[Value]) -> list[Polynomial]:
        """The operands of an elementwise operation, in the shape of its result."""
        return [
            broadcast(self.expand(operand), shape, op.out_shapes[0])
            for operand, shape in zip(operands, op.shapes, strict=True)
        ]


def broadcast(poly: Polynomial, shape: Shape, target: Shape) -> Polynomial:
    if math.prod(shape) == math.prod(target):
        return poly
    return poly.take(np.broadcast_to(_indexing.positions(shape), target))


def is_known(value: Value) -> bool:
    return isinstance(value, Node) and value.known


def value_of(known: Value) -> np.ndarray:
    assert isinstance(known, Node)
    return known.value


def has_x(values: Sequence[Value]) -> bool:
    return any(isinstance(value, Polynomial) for value in values)
