"""Elementwise functions: an obstacle where x goes in, and shared atoms where only y does."""

import copy
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from marco.symbolic._graph import Node
from marco.symbolic._polynomial import Polynomial, classes, collect, numbers, zeros
from marco.tracing._operation import Operation
from marco.tracing.rules._moves import MOVES
from marco.tracing.rules._values import Value, Values

COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge"})
ELEMENTWISE = COMPARISONS | frozenset(
    ["abs", "acos", "acosh", "and", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil",
     "clamp", "convert_element_type", "cos", "cosh", "digamma", "div", "erf", "erf_inv", "erfc",
     "exp", "exp2", "expm1", "floor", "integer_pow", "is_finite", "lgamma", "log", "log1p",
     "logistic", "max", "min", "not", "or", "pow", "rem", "round", "rsqrt", "select_n", "sign",
     "sin", "sinh", "sqrt", "square", "tan", "tanh", "xor"]
)  # fmt: skip


def obstacle_where_x(values: Values, op: Operation, operands: Sequence[Value]) -> Polynomial:
    """An obstacle wherever x goes in. The other elements are computed as usual."""
    spread = values.spread(op, operands)
    on_x = np.logical_or.reduce([poly.any(poly.variable > 0) for poly in spread])
    result = values.algebra.obstacle(on_x, reason(op), *spread)
    if not on_x.all():
        free = np.flatnonzero(~on_x)
        result += _on_elements(values, op, spread, free).sum_into(free, result.size)
    if op.name == "abs":
        is_complex = np.iscomplexobj(spread[0].coefficient)
        parts = [spread[0].map(np.real), spread[0].map(np.imag)] if is_complex else spread
        result.squared = lambda: sum(
            (values.algebra.multiply(part, part) for part in parts), zeros(result.size)
        )
    elif op.name == "sqrt" and spread[0].nonnegative:
        result.squared = lambda: copy.copy(spread[0])
    return result


def repeated(values: Values, op: Operation, operands: Sequence[Value]) -> Polynomial | None:
    """An elementwise function of y, computed once for each distinct argument."""
    spread = values.spread(op, operands)
    if op.name in ("log", "sqrt") and (split := of_multiples(values, op.name, spread[0])):
        return split
    first, inverse = classes(*(poly.distinct()[1] for poly in spread))
    if 2 * len(first) > len(inverse):
        return None
    return _on_elements(values, op, spread, first).take(inverse)


def _on_elements(
    values: Values, op: Operation, spread: Sequence[Polynomial], chosen: np.ndarray
) -> Polynomial:
    nodes = [
        values.atoms.node(poly.take(chosen), chosen.shape, dtype)
        for poly, dtype in zip(spread, op.dtypes, strict=True)
    ]
    result = Node(lambda *arrays: op(*arrays)[0], nodes, chosen.shape, op.out_dtypes[0])
    return values.atoms.opaque(result)


def of_multiples(values: Values, name: str | int, poly: Polynomial) -> Polynomial | None:
    """The log, root or integer power of  constant * atom,  as in `sigma * known_sd`."""
    c = poly.coefficient
    if (poly.counts != 1).any() or np.iscomplexobj(c) or not np.isfinite(c).all():
        return None
    if isinstance(name, int):
        atom = values.atoms.apply(lambda value: value**name, poly.atom)
        return collect(poly.size, poly.element, 0, atom, c**name)
    if (c <= 0).any():
        return None
    atom = values.atoms.apply(getattr(jnp, name), poly.atom)
    if name == "sqrt":
        return collect(poly.size, poly.element, 0, atom, np.sqrt(c))
    return collect(poly.size, poly.element, 0, atom, 1.0) + numbers(np.log(c))


def reason(op: Operation) -> str:
    if op.name in COMPARISONS:
        return "compares {x} with a bound, so it is Gaussian in part of the range at most"
    if op.name in ("integer_pow", "pow"):
        return "has a power of {x} other than the first or second"
    if op.name == "div":
        return "divides by {x}, as it does when a scale depends on it"
    if op.name in MOVES or op.name == "convert_element_type":
        return "uses {x} as an integer or an index"
    return f"passes {{x}} through `{op.name}`, which is not known to be linear"
