"""Refuses a linear map that would tie too many elements of x together, before it is applied."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.symbolic._graph import Node
from marco.symbolic._polynomial import MAX_DENSE, Polynomial, check_size, check_widths
from marco.tracing._operation import Operation
from marco.tracing.rules._arithmetic import ARITHMETIC
from marco.tracing.rules._linear import contracted
from marco.tracing.rules._moves import MOVES, SAME
from marco.tracing.rules._values import DEEPEST, Value

# The most elements of an operand that one element of the result is summed from.
_TERMS: dict[str, Callable[[Operation], int]] = {
    "dot_general": contracted,
    "triangular_solve": lambda op: op.shapes[0][-1],
    "fft": lambda op: math.prod(op.params["fft_lengths"]),
    "conv_general_dilated": lambda op: min(map(math.prod, op.shapes)),
}
_KEEP_ZEROS = {*ARITHMETIC, *MOVES, *SAME, "select_n", "reduce_sum", "scatter-add", "dot_general"}


def refuse_if_dense(op: Operation, operands: Sequence[Value]) -> None:
    """The map's transpose shows which elements one result depends on."""
    places = [i for i, operand in enumerate(operands) if isinstance(operand, Polynomial)]
    if op.name not in _TERMS or _TERMS[op.name](op) <= MAX_DENSE or len(places) > 1:
        return
    if op.name == "triangular_solve" and places == [0]:  # not linear in its matrix
        return
    nodes: list[Any] = list(operands)
    place, poly = places[0], nodes.pop(places[0])
    others = cache(lambda: jax.device_put(_stand_ins(nodes)))

    @jax.jit
    def reads(result: int, others: list) -> jax.Array:
        zero = jnp.zeros(op.shapes[place], op.dtypes[place])
        found, pull = jax.vjp(lambda x: op(*others[:place], x, *others[place:])[0].ravel(), zero)
        return pull(jnp.zeros_like(found).at[result].set(1))[0].ravel() != 0

    count = math.prod(op.out_shapes[0])
    check_widths(count, lambda result: poly.variables_in(np.asarray(reads(result, others()))))


def _stand_ins(nodes: Sequence[Node]) -> list[np.ndarray]:
    """Arrays that are zero wherever the rules could prove that the nodes are, for every y."""
    rng = np.random.default_rng(0)

    @cache
    def stand_in(node: Node, depth: int = 0) -> np.ndarray:
        if node.known:
            return node.value
        check_size(node.size)
        if node.origin is None or node.origin[0].name not in _KEEP_ZEROS or depth > DEEPEST:
            return rng.uniform(1, 2, node.shape).astype(node.dtype, copy=False)
        op, operands, index = node.origin
        return op.at_once(*(stand_in(operand, depth + 1) for operand in operands))[index]

    found = list(map(stand_in, nodes))
    stand_in.cache_clear()
    # One missing value would spread to every result.
    return [a if np.isfinite(a).all() else np.where(np.isfinite(a), a, 0) for a in found]
