"""What each JAX primitive does to a polynomial. One with no rule here is an obstacle."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.gaussian import _linear
from marco.gaussian._algebra import OBSTACLE, Algebra
from marco.gaussian._graph import Node, Shape
from marco.gaussian._operation import Operation, is_inexact
from marco.gaussian._polynomial import (
    MAX_ENTRIES,
    Polynomial,
    TooLargeError,
    check_size,
    classes,
    collect,
    concatenate,
    numbers,
    zeros,
)

Value = Node | Polynomial

_SAME = frozenset({"copy", "copy_p", "stop_gradient", "squeeze", "name", "sharding_constraint",
                   "device_put", "optimization_barrier", "reduce_precision"})  # fmt: skip
# Primitives that only move elements about, with the operands that say where to.
_MOVES: dict[str, slice] = dict.fromkeys(
    ["broadcast_in_dim", "reshape", "transpose", "rev", "slice", "concatenate", "pad", "split",
     "stack", "unstack", "tile"], slice(0),
) | {"gather": slice(1, 2), "scatter": slice(1, 2), "dynamic_slice": slice(1, None),
     "dynamic_update_slice": slice(2, None)}  # fmt: skip
_COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge"})
_ELEMENTWISE = _COMPARISONS | frozenset(
    ["abs", "acos", "acosh", "and", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil",
     "clamp", "convert_element_type", "cos", "cosh", "digamma", "div", "erf", "erf_inv", "erfc",
     "exp", "exp2", "expm1", "floor", "integer_pow", "is_finite", "lgamma", "log", "log1p",
     "logistic", "max", "min", "not", "or", "pow", "rem", "round", "rsqrt", "select_n", "sign",
     "sin", "sinh", "sqrt", "square", "tan", "tanh", "xor"]
)  # fmt: skip
# Arithmetic on this few numbers that depend on y alone is not worth looking into.
_SMALL = 16
_DEEPEST = 40


class Rules:
    """Applies operations to values: nodes, which are free of x, and polynomials."""

    def __init__(self) -> None:
        self.algebra = Algebra()
        self.atoms = self.algebra.atoms
        self._expanded: dict[Node, Polynomial] = {}
        self._reciprocals: dict[Node, Polynomial] = {}
        self._depth = 0

    def apply(self, op: Operation, operands: Sequence[Value]) -> list[Value]:
        """The results of an operation that has x among its operands."""
        self.algebra.operation = op
        check_size(max(map(math.prod, op.out_shapes), default=0))
        results = self._exact(op, operands)
        if results is None and op.name in _ELEMENTWISE:
            results = [self._elementwise(op, operands)]
        if results is None:
            causes = [operand for operand in operands if isinstance(operand, Polynomial)]
            results = [
                self.algebra.obstacle(np.ones(math.prod(shape), bool), _reason(op), *causes)
                for shape in op.out_shapes
            ]
        return list(map(self.settle, results, op.out_shapes, op.out_dtypes))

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
            self._expanded[value] = self._from_history(value) or self.atoms.opaque(value)
        return self._expanded[value]

    def _from_history(self, node: Node) -> Polynomial | None:
        if node.origin is None or self._depth > _DEEPEST or node.size > MAX_ENTRIES:
            return None
        op, operands, index = node.origin
        if node.size <= _SMALL and op.name not in _MOVES and op.name not in _SAME:
            return None
        self._depth += 1
        try:
            if results := self._exact(op, operands):
                return results[index]
            return self._repeated(op, operands) if op.name in _ELEMENTWISE else None
        except TooLargeError:
            return None
        finally:
            self._depth -= 1

    def _exact(self, op: Operation, operands: Sequence[Value]) -> list[Polynomial] | None:
        if op.name in _SAME or (op.name == "reshape" and op.params["dimensions"] is None):
            return list(map(self.expand, operands))
        if op.name in _MOVES:
            return self._move(op, operands)
        if op.name == "select_n":
            result = self._select(op, operands)
        elif op.name in _COMPARISONS or op.name == "is_finite":
            result = self._validity(op, operands)
        elif op.name in _ARITHMETIC and is_inexact(op.out_dtypes[0]):
            result = _ARITHMETIC[op.name](self, op, *operands)
        else:
            result = None
        return None if result is None else [result]

    def spread(self, op: Operation, operands: Sequence[Value]) -> list[Polynomial]:
        """The operands of an elementwise operation, in the shape of its result."""
        return [
            _broadcast(self.expand(operand), shape, op.out_shapes[0])
            for operand, shape in zip(operands, op.shapes, strict=True)
        ]

    def _move(self, op: Operation, operands: Sequence[Value]) -> list[Polynomial] | None:
        where = range(len(operands))[_MOVES[op.name]]
        indices = [operands[i] for i in where]
        data = [i for i in range(len(operands)) if i not in where]
        if not all(isinstance(index, Node) for index in indices):
            return None
        if not all(map(_is_known, indices)):
            return _optional(self.linear_in(data, op, operands))
        arguments: list[Any] = [_value(o) if i in where else None for i, o in enumerate(operands)]
        parts = [self.expand(operands[i]) for i in data]
        for i, start in zip(data, np.cumsum([0] + [part.size for part in parts]), strict=False):
            arguments[i] = start + _linear.positions(op.shapes[i]).astype(np.float64)
        source = concatenate(parts)
        if op.name == "gather":
            index = _linear.gather(arguments[0], arguments[1], op.params, source.size).astype(
                np.int64
            )
            if (index == source.size).any():
                fill = op.params["fill_value"]
                source = concatenate(
                    [source, numbers(np.array([np.nan if fill is None else fill]))]
                )
            return [source.take(index)]
        return [source.take(index.astype(np.int64)) for index in op.at_once(*arguments)]

    def _select(self, op: Operation, operands: Sequence[Value]) -> Polynomial | None:
        which = operands[0]
        if _is_known(which):
            size = math.prod(op.out_shapes[0])
            case = np.broadcast_to(_value(which), op.out_shapes[0]).ravel()
            cases = self.spread(op, operands)[1:]
            if case.size and (case == case[0]).all():
                return cases[int(case[0])]
            return concatenate(cases).take(case.astype(np.int64) * size + np.arange(size))
        if not _has_x(operands):
            return None
        selector, *cases = self.spread(op, operands)
        return self.choose(selector, cases)

    def choose(self, selector: Polynomial, cases: Sequence[Polynomial]) -> Polynomial:
        """Element by element, the case that the selector names."""
        on_x = selector.any(selector.variable > 0)
        total = self.algebra.obstacle(on_x, "branches on {x}", selector)
        for number, case in enumerate(cases):
            total += self.algebra.select(selector.only(~on_x), number, case.only(~on_x))
        return total

    def _validity(self, op: Operation, operands: Sequence[Value]) -> Polynomial | None:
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
            self.atoms.node(stand_in, shape) if operand is poly else operand
            for operand, shape in zip(operands, op.shapes, strict=True)
        ]
        shape = op.shapes[list(operands).index(poly)]
        poly = _broadcast(poly, shape, op.out_shapes[0])
        unproved = self.algebra.degree(poly) == OBSTACLE
        answer = self.expand(op.defer(nodes)[0]).only(~unproved)  # type: ignore[arg-type]
        return answer + self.algebra.obstacle(unproved, _reason(op), poly)

    def _elementwise(self, op: Operation, operands: Sequence[Value]) -> Polynomial:
        """An obstacle wherever x goes in. The other elements are computed as usual."""
        spread = self.spread(op, operands)
        on_x = np.logical_or.reduce([poly.any(poly.variable > 0) for poly in spread])
        result = self.algebra.obstacle(on_x, _reason(op), *spread)
        if not on_x.all():
            free = np.flatnonzero(~on_x)
            result += self._on_elements(op, spread, free).sum_into(free, result.size)
        if op.name == "abs":
            is_complex = np.iscomplexobj(spread[0].coefficient)
            parts = [spread[0].map(np.real), spread[0].map(np.imag)] if is_complex else spread
            result.squared = lambda: sum(
                (self.algebra.multiply(part, part) for part in parts), zeros(result.size)
            )
        elif op.name == "sqrt" and spread[0].nonnegative:
            result.squared = lambda: copy.copy(spread[0])
        return result

    def _repeated(self, op: Operation, operands: Sequence[Value]) -> Polynomial | None:
        """An elementwise function of y, computed once for each distinct argument."""
        spread = self.spread(op, operands)
        if op.name in ("log", "sqrt") and (split := self._of_multiples(op.name, spread[0])):
            return split
        first, inverse = classes(*(poly.distinct()[1] for poly in spread))
        if 2 * len(first) > len(inverse):
            return None
        return self._on_elements(op, spread, first).take(inverse)

    def _on_elements(
        self, op: Operation, spread: Sequence[Polynomial], chosen: np.ndarray
    ) -> Polynomial:
        nodes = [
            self.atoms.node(poly.take(chosen), chosen.shape, dtype)
            for poly, dtype in zip(spread, op.dtypes, strict=True)
        ]
        result = Node(lambda *values: op(*values)[0], nodes, chosen.shape, op.out_dtypes[0])
        return self.atoms.opaque(result)

    def _of_multiples(self, name: str | int, poly: Polynomial) -> Polynomial | None:
        """The log, root or integer power of  constant * atom,  as in `sigma * known_sd`."""
        c = poly.coefficient
        if (poly.counts != 1).any() or np.iscomplexobj(c) or not np.isfinite(c).all():
            return None
        if isinstance(name, int):
            atom = self.atoms.apply(lambda value: value**name, poly.atom)
            return collect(poly.size, poly.element, 0, atom, c**name)
        if (c <= 0).any():
            return None
        atom = self.atoms.apply(getattr(jnp, name), poly.atom)
        if name == "sqrt":
            return collect(poly.size, poly.element, 0, atom, np.sqrt(c))
        return collect(poly.size, poly.element, 0, atom, 1.0) + numbers(np.log(c))

    def _multiply(self, op: Operation, *operands: Value) -> Polynomial | None:
        left, right = self.spread(op, operands)
        if not _has_x(operands) and min(left.counts.max(), right.counts.max()) > 1:
            return None
        return self.algebra.multiply(left, right)

    def _divide(self, op: Operation, top: Value, bottom: Value) -> Polynomial | None:
        if isinstance(bottom, Polynomial):
            return None
        if bottom not in self._reciprocals:
            plain = Node(lambda value: 1 / value, [bottom], bottom.shape, bottom.dtype)
            split = None if bottom.known else self._of_multiples(-1, self._single(bottom))
            self._reciprocals[bottom] = split or self.atoms.opaque(plain)
        shape = op.out_shapes[0]
        return self.algebra.multiply(
            _broadcast(self.expand(top), op.shapes[0], shape),
            _broadcast(self._reciprocals[bottom], op.shapes[1], shape),
        )

    def _single(self, node: Node) -> Polynomial:
        poly = self.expand(node)
        return poly if np.iscomplexobj(poly.coefficient) else self.atoms.single(poly)

    def _power(
        self, op: Operation, base: Value, exponent: Value | None = None
    ) -> Polynomial | None:
        power = op.params.get("y", 2)
        if exponent is not None:
            values = np.unique(_value(exponent) if _is_known(exponent) else [])
            if len(values) != 1 or not np.isreal(values[0]) or values[0] % 1 != 0:
                return None
            power = int(values[0])
        poly = _broadcast(self.expand(base), op.shapes[0], op.out_shapes[0])
        if not poly.has_x:
            return self._of_multiples(power, poly)
        if power in (0, 1):
            return poly if power else numbers(np.ones(poly.size))
        return self.algebra.multiply(poly, poly) if power == 2 else None

    def _convert(self, op: Operation, operand: Value) -> Polynomial:
        poly = self.expand(operand)
        if np.iscomplexobj(poly.coefficient) and op.out_dtypes[0] == np.float64:
            return poly.map(np.real)
        return poly

    def _sum(self, op: Operation, operand: Value) -> Polynomial:
        poly = self.expand(operand)
        kept = [axis for axis in range(len(op.shapes[0])) if axis not in op.params["axes"]]
        total = poly.sum_into(_linear.labels(op.shapes[0], kept), math.prod(op.out_shapes[0]))
        total = self.algebra.shorten(total)
        total.nonnegative = poly.nonnegative
        return total

    def _scatter_add(self, op: Operation, *operands: Value) -> Polynomial | None:
        target, index, updates = operands
        if not _is_known(index):
            return self.linear_in([0, 2], op, operands)
        destination = _linear.destinations(op, _value(index))
        base = self.expand(target)
        return base + self.expand(updates).sum_into(destination, base.size)

    def _dot(self, op: Operation, *operands: Value) -> Polynomial | None:
        if not _has_x(operands) and not any(map(_is_known, operands)):
            return None
        left, right = map(self.expand, operands)
        product = _linear.sparse_dot(self.algebra, left, right, op.shapes, op.params)
        return product or self._bilinear(op, *operands)

    def _solve(self, op: Operation, matrix: Value, vector: Value) -> Polynomial | None:
        if isinstance(matrix, Polynomial) or isinstance(vector, Node):
            return None
        if matrix.shape[-1] <= _SMALL and not matrix.known:
            # One small inverse serves every group that shares the matrix.
            inverse = self.atoms.opaque(_linear.inverse(op, matrix))
            if product := _linear.times_inverse(self.algebra, op, inverse, vector):
                return product
        return self.linear_in([1], op, [matrix, vector])

    def _bilinear(self, op: Operation, *operands: Value) -> Polynomial | None:
        return self.linear_in([0 if isinstance(operands[0], Polynomial) else 1], op, operands)

    def linear_in(
        self, data: list[int], op: Operation, operands: Sequence[Value]
    ) -> Polynomial | None:
        """An operation that is linear in the operands `data`, if x is in those and no others."""
        others = [operand for i, operand in enumerate(operands) if i not in data]
        if _has_x(others) or not _has_x(operands) or not is_inexact(op.out_dtypes[0]):
            return None
        if op.name == "gather" and np.nan_to_num(op.params["fill_value"] or 0) != 0:
            return None
        sizes = np.cumsum([0] + [math.prod(op.shapes[i]) for i in data])

        def function(flat: jax.Array, *rest: Any) -> jax.Array:
            arguments = list(rest)
            for i, start, stop in zip(data, sizes, sizes[1:], strict=False):
                arguments.insert(i, flat[start:stop].reshape(op.shapes[i]))
            return op(*arguments)[0].ravel()

        poly = concatenate([self.expand(operands[i]) for i in data])
        labels = _linear.independent_parts(op, data)
        dtypes = op.dtypes[data[0]], op.out_dtypes[0]
        return self.algebra.linear(function, poly, others, labels, dtypes)  # type: ignore[arg-type]


def _combination(*factors: complex) -> Callable[..., Polynomial]:
    def rule(rules: Rules, op: Operation, *operands: Value) -> Polynomial:
        first, *rest = (
            poly if factor == 1 else poly.map(lambda c, factor=factor: factor * c)  # type: ignore[misc]
            for poly, factor in zip(rules.spread(op, operands), factors, strict=True)
        )
        return rules.algebra.shorten(sum(rest, first))

    return rule


def _coefficientwise(function: Callable[..., np.ndarray]) -> Callable[..., Polynomial]:
    return lambda rules, op, operand: rules.expand(operand).map(function)


def _unary_linear(rules: Rules, op: Operation, operand: Value) -> Polynomial | None:
    return rules.linear_in([0], op, [operand])


def _sparse_times_dense(rules: Rules, op: Operation, *operands: Value) -> Polynomial | None:
    return rules.linear_in([len(operands) - 1], op, operands)


def _negate(rules: Rules, op: Operation, operand: Value) -> Polynomial:
    poly = rules.expand(operand)
    return rules.algebra.multiply(poly, numbers(np.full(poly.size, -1.0)))


_ARITHMETIC: dict[str, Callable[..., Polynomial | None]] = {
    "add": _combination(1, 1),
    "add_any": _combination(1, 1),
    "sub": _combination(1, -1),
    "complex": _combination(1, 1j),
    "neg": _negate,
    "real": _coefficientwise(np.real),
    "imag": _coefficientwise(np.imag),
    "conj": _coefficientwise(np.conj),
    "convert_element_type": Rules._convert,
    "mul": Rules._multiply,
    "div": Rules._divide,
    "square": Rules._power,
    "integer_pow": Rules._power,
    "pow": Rules._power,
    "reduce_sum": Rules._sum,
    "scatter-add": Rules._scatter_add,
    "dot_general": Rules._dot,
    "triangular_solve": Rules._solve,
    "conv_general_dilated": Rules._bilinear,
    "bcoo_dot_general": _sparse_times_dense,
    "bcsr_dot_general": _sparse_times_dense,
    "cumsum": _unary_linear,
    "fft": _unary_linear,
    "reduce_window_sum": _unary_linear,
}


def _reason(op: Operation) -> str:
    if op.name in _COMPARISONS:
        return "compares {x} with a bound, so it is Gaussian in part of the range at most"
    if op.name in ("integer_pow", "pow"):
        return "has a power of {x} other than the first or second"
    if op.name == "div":
        return "divides by {x}, as it does when a scale depends on it"
    if op.name in _MOVES or op.name == "convert_element_type":
        return "uses {x} as an integer or an index"
    return f"passes {{x}} through `{op.name}`, which is not known to be linear"


def _broadcast(poly: Polynomial, shape: Shape, target: Shape) -> Polynomial:
    if math.prod(shape) == math.prod(target):
        return poly
    return poly.take(np.broadcast_to(_linear.positions(shape), target))


def _is_known(value: Value) -> bool:
    return isinstance(value, Node) and value.known


def _value(known: Value) -> np.ndarray:
    assert isinstance(known, Node)
    return known.value


def _has_x(values: Sequence[Value]) -> bool:
    return any(isinstance(value, Polynomial) for value in values)


def _optional(poly: Polynomial | None) -> list[Polynomial] | None:
    return None if poly is None else [poly]
