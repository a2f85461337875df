"""Sums, products, quotients and powers, element by element."""

from collections.abc import Callable

import numpy as np

from marco.symbolic._graph import Node
from marco.symbolic._polynomial import Polynomial, numbers
from marco.tracing._operation import Operation
from marco.tracing.rules._nonlinear import of_multiples
from marco.tracing.rules._values import Value, Values, broadcast, has_x, is_known, value_of


def _combination(*factors: complex) -> Callable[..., Polynomial]:
    def rule(values: Values, op: Operation, *operands: Value) -> Polynomial:
        first, *rest = (
            poly if factor == 1 else poly.map(lambda c, factor=factor: factor * c)  # type: ignore[misc]
            for poly, factor in zip(values.spread(op, operands), factors, strict=True)
        )
        return values.algebra.shorten(sum(rest, first))

    return rule


def _coefficientwise(function: Callable[..., np.ndarray]) -> Callable[..., Polynomial]:
    return lambda values, op, operand: values.expand(operand).map(function)


def _negate(values: Values, op: Operation, operand: Value) -> Polynomial:
    poly = values.expand(operand)
    return values.algebra.multiply(poly, numbers(np.full(poly.size, -1.0)))


def _multiply(values: Values, op: Operation, *operands: Value) -> Polynomial | None:
    left, right = values.spread(op, operands)
    if not has_x(operands) and min(left.counts.max(), right.counts.max()) > 1:
        return None
    return values.algebra.multiply(left, right)


def _divide(values: Values, op: Operation, top: Value, bottom: Value) -> Polynomial | None:
    if isinstance(bottom, Polynomial):
        return None
    if bottom not in values.reciprocals:
        plain = Node(lambda value: 1 / value, [bottom], bottom.shape, bottom.dtype)
        split = None if bottom.known else of_multiples(values, -1, _single(values, bottom))
        values.reciprocals[bottom] = split or values.atoms.opaque(plain)
    shape = op.out_shapes[0]
    return values.algebra.multiply(
        broadcast(values.expand(top), op.shapes[0], shape),
        broadcast(values.reciprocals[bottom], op.shapes[1], shape),
    )


def _single(values: Values, node: Node) -> Polynomial:
    poly = values.expand(node)
    return poly if np.iscomplexobj(poly.coefficient) else values.atoms.single(poly)


def _power(
    values: Values, op: Operation, base: Value, exponent: Value | None = None
) -> Polynomial | None:
    power = op.params.get("y", 2)
    if exponent is not None:
        powers = np.unique(value_of(exponent) if is_known(exponent) else [])
        if len(powers) != 1 or not np.isreal(powers[0]) or powers[0] % 1 != 0:
            return None
        power = int(powers[0])
    poly = broadcast(values.expand(base), op.shapes[0], op.out_shapes[0])
    if not poly.has_x:
        return of_multiples(values, power, poly)
    if power in (0, 1):
        return poly if power else numbers(np.ones(poly.size))
    return values.algebra.multiply(poly, poly) if power == 2 else None


def _convert(values: Values, op: Operation, operand: Value) -> Polynomial:
    poly = values.expand(operand)
    if np.iscomplexobj(poly.coefficient) and op.out_dtypes[0] == np.float64:
        return poly.map(np.real)
    return poly


ARITHMETIC: dict[str, Callable[..., Polynomial | None]] = {
    "add": _combination(1, 1),
    "add_any": _combination(1, 1),
    "sub": _combination(1, -1),
    "complex": _combination(1, 1j),
    "neg": _negate,
    "real": _coefficientwise(np.real),
    "imag": _coefficientwise(np.imag),
    "conj": _coefficientwise(np.conj),
    "convert_element_type": _convert,
    "mul": _multiply,
    "div": _divide,
    "square": _power,
    "integer_pow": _power,
    "pow": _power,
}
