"""A count of a computation's work, which stands in for the clock so that a seed fixes the draws.

Its unit is that of a solver's `work`: one of BLAS's operations. It is right to a factor of three.
"""

import math
from collections.abc import Sequence
from typing import Any

from jax.extend import core

from marco.symbolic._graph import Node, history
from marco.tracing._operation import Operation
from marco.tracing.rules._linear import contracted

_CALL, _ARITHMETIC, _PRODUCT = 3000, 25, 10
_ELEMENT = dict.fromkeys(["exp", "expm1", "logistic", "tanh", "erf", "gather", "scatter-add"], 200)
_ELEMENT |= dict.fromkeys(["log", "log1p", "pow", "erfc", "sin", "cos"], 700)
_ELEMENT |= dict.fromkeys(["lgamma", "digamma"], 3000)
_ELEMENT |= dict.fromkeys(["igamma", "igammac", "regularized_incomplete_beta"], 30_000)
_ITERATIONS = 30  # a guess, for a `while_loop`
_GRADIENT = 2.5  # values


def gradient_work(outputs: Sequence[Node]) -> float:
    operations = {node.origin[0] for node in history(outputs) if node.origin}
    return _GRADIENT * sum(map(_work, operations))


def _work(op: Operation) -> float:
    if bodies := list(core.jaxprs_in_params(op.params)):
        repeats = op.params.get("length", _ITERATIONS if op.name == "while" else 1)
        return repeats * sum(map(_of_body, bodies))
    size = max(map(math.prod, op.out_shapes + op.shapes[-1:]))
    if op.name == "dot_general":
        return _CALL + _PRODUCT * math.prod(op.out_shapes[0]) * contracted(op)
    if op.name in ("cholesky", "lu", "triangular_solve", "eigh", "qr", "svd"):
        return _CALL + _PRODUCT * size * op.shapes[0][-1]
    return _CALL + size * _ELEMENT.get(op.name, _ARITHMETIC)


def _of_body(jaxpr: Any) -> float:
    return sum(_work(Operation(equation, jaxpr)) for equation in jaxpr.eqns)
