"""Keeps a dense covariance's factor whole, where the other rules would write out its entries."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from marco.runtime._traces import nested
from marco.symbolic._form import DenseMap
from marco.symbolic._graph import Node
from marco.symbolic._polynomial import MAX_DENSE, Polynomial
from marco.tracing._interpreter import Interpreter
from marco.tracing._operation import Operation
from marco.tracing.rules._moves import SAME
from marco.tracing.rules._values import Value

SMALLEST = 32  # a smaller matrix costs little either way
_RESHAPES = SAME | {"reshape", "broadcast_in_dim", "squeeze"}


def has_dense_covariance(trace: Any) -> bool:
    equations = (one for inner in nested(trace) for one in inner.eqns)
    shapes = (one.invars[0].aval.shape for one in equations if one.primitive.name == "cholesky")
    return any(SMALLEST <= shape[-1] <= MAX_DENSE for shape in shapes)


class DenseMapInterpreter(Interpreter):
    """A square matrix of y's that multiplies a vector of x's, or solves for it, gives variables."""

    def __init__(self) -> None:
        super().__init__()
        self.maps: list[DenseMap] = []

    def _step(self, op: Operation, operands: list[Value]) -> Sequence[Value]:
        vectors = [one for one in operands if isinstance(one, Polynomial)]
        if op.name not in ("triangular_solve", "dot_general") or len(vectors) != 1:
            return super()._step(op, operands)
        side, (vector,), algebra = int(operands[0] is vectors[0]), vectors, self.values.algebra
        matrix, size, params = operands[side], vector.size, op.params
        assert isinstance(matrix, Node)
        suits = matrix.size == size**2 and matrix.shape[-2:] == (size, size) and not matrix.known
        if inverts := op.name == "triangular_solve":
            suits &= params["lower"] and not params["unit_diagonal"]
            suits &= params["left_side"] != params["transpose_a"]
            factor = Node(lambda a: jnp.tril(a.reshape(size, size)), [matrix], (size,) * 2, float)
            transposed = False
        else:
            summed = tuple(params["dimension_numbers"][0][side])
            suits &= len(summed) == 1 and np.prod(op.out_shapes[0]) == size
            transposed = summed != (len(matrix.shape) - 1,)
            factor = _as_matrix(matrix, size, transposed)
        if not (suits and size >= SMALLEST and algebra.definable(vector).all()):
            return super()._step(op, operands)
        result, covariance = algebra.undefined(size, [vector]), _square(matrix, transposed, inverts)
        self.maps.append(DenseMap(factor, covariance, inverts, vector, result.variable))
        return [result]


def _as_matrix(node: Node, size: int, transposed: bool) -> Node:
    order = (1, 0) if transposed else (0, 1)
    return Node(lambda a: a.reshape(size, size).transpose(order), [node], (size, size), float)


def _square(node: Node, transposed: bool, lower: bool) -> Node:
    """M Mᵀ, of which only the lower triangle counts. M is the node, or its `lower` triangle.

    If M was made by factorising a matrix, then this is that matrix, and takes no product.
    """
    size = round(node.size**0.5)
    op: Any
    op, operands, _ = node.origin or (None, (), 0)
    name, whole = op.name if op else "", [one for one in operands if _scalar(one) is None]

    def combined(function: Any, *inputs: Node) -> Node:
        return Node(function, inputs, (size, size), float)

    if name in _RESHAPES and operands[0].size == node.size and op.params.get("dimensions") is None:
        return _square(operands[0], transposed, lower)
    if name == "transpose" and len(node.shape) == 2 and not lower:
        return _square(operands[0], transposed != (op.params["permutation"][0] == 1), lower)
    if name == "mul" and len(whole) == 1 and whole[0].size == node.size:
        (scale,) = filter(None, map(_scalar, operands))
        inner = _square(whole[0], transposed, lower)
        return combined(lambda a, k: a.reshape(()) ** 2 * k, scale, inner)
    if name == "select_n" and len(operands) == 3:
        if which := _scalar(operands[0]):
            cases = (_square(one, transposed, lower) for one in operands[1:])
            return combined(lambda w, no, yes: jnp.where(w.reshape(()), yes, no), which, *cases)
        if not transposed and _is_lower_part(*operands) and _made_by(operands[2]) == "cholesky":
            return _as_matrix(operands[2].origin[1][0], size, False)  # type: ignore[index]

    def product(matrix: Any) -> Any:
        xp = np if isinstance(matrix, np.ndarray) else jnp
        matrix = xp.tril(matrix) if lower else matrix
        return matrix @ matrix.T

    return combined(product, _as_matrix(node, size, transposed))


def _made_by(node: Node) -> str:
    return node.origin[0].name if node.origin else ""


def _scalar(node: Node) -> Node | None:
    """The one number that this was broadcast from."""
    if node.size == 1:
        return node
    return _scalar(node.origin[1][0]) if node.origin and _made_by(node) in _RESHAPES else None


def _is_lower_part(which: Node, elsewhere: Node, _: Node) -> bool:
    if not (which.known and elsewhere.known) or elsewhere.value.any():
        return False
    return bool((which.value == np.tri(which.shape[-1], dtype=bool)).all())
