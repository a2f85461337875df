"""Primitives that choose between values, and the comparisons that guard them."""

import math
from collections.abc import Sequence

import numpy as np

from marco.symbolic._graph import Node
from marco.symbolic._polynomial import Polynomial, collect, concatenate
from marco.tracing._algebra import OBSTACLE
from marco.tracing._operation import Operation
from marco.tracing.rules._nonlinear import reason
from marco.tracing.rules._values import Value, Values, broadcast, has_x, is_known, value_of


def select(values: Values, op: Operation, operands: Sequence[Value]) -> Polynomial | None:
    which = operands[0]
    if is_known(which):
        size = math.prod(op.out_shapes[0])
        case = np.broadcast_to(value_of(which), op.out_shapes[0]).ravel()
        cases = values.spread(op, operands)[1:]
        if case.size and (case == case[0]).all():
            return cases[int(case[0])]
        return concatenate(cases).take(case.astype(np.int64) * size + np.arange(size))
    if not has_x(operands):
        return None
    selector, *cases = values.spread(op, operands)
    return choose(values, selector, cases)


def choose(values: Values, selector: Polynomial, cases: Sequence[Polynomial]) -> Polynomial:
    """Element by element, the case that the selector names."""
    on_x = selector.any(selector.variable > 0)
    total = values.algebra.obstacle(on_x, "branches on {x}", selector)
    for number, case in enumerate(cases):
        total += values.algebra.select(selector.only(~on_x), number, case.only(~on_x))
    return total


def validity(values: Values, op: Operation, operands: Sequence[Value]) -> Polynomial | None:
    """`v == v`, `v < inf` and `isfinite(v)`: the same for every finite x."""
    polys = [operand for operand in operands if isinstance(operand, Polynomial)]
    others = [operand for operand in operands if isinstance(operand, Node)]
    if not polys or polys[0] is not polys[-1]:
        return None
    if not all(node.known and np.isinf(node.value).all() for node in others):
        return None
    poly = polys[0]
    shown = ~poly.any(poly.variable > 0)[poly.element] | ~np.isfinite(poly.coefficient)
    shown = poly.keep(shown)
    stand_in = collect(poly.size, shown.element, 0, shown.atom, shown.coefficient)
    nodes = [
        values.atoms.node(stand_in, shape) if operand is poly else operand
        for operand, shape in zip(operands, op.shapes, strict=True)
    ]
    shape = op.shapes[list(operands).index(poly)]
    poly = broadcast(poly, shape, op.out_shapes[0])
    unproved = values.algebra.degree(poly) == OBSTACLE
    answer = values.expand(op.defer(nodes)[0]).only(~unproved)  # type: ignore[arg-type]
    return answer + values.algebra.obstacle(unproved, reason(op), poly)
