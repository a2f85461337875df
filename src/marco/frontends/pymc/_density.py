"""A PyMC model's log density: for JAX, and as PyMC itself computes it."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import (
    CheckParameterValue,
    local_check_parameter_to_ninf_switch,
    local_remove_check_parameter,
)
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.scalar import Add

from marco.frontends._description import Arrays
from marco.frontends.pymc._graphs import rewrite_nodes, to_numpy, without_c


@node_rewriter([CheckParameterValue])
def _check_in_place(graph: Any, node: Any) -> list[Any]:
    (value, *conditions), (result,) = node.inputs, node.outputs
    if _is_summand(graph, result):  # then this form is the same, and leaves the algebra simpler
        return [(value + pt.switch(pt.all(conditions), 0.0, -np.inf)).astype(value.dtype)]
    return [pt.switch(pt.all(conditions), value, -np.inf).astype(value.dtype)]


def _is_summand(graph: Any, variable: Any) -> bool:
    """Whether only sums and other checks lie between it and the density."""
    users = [node for node, _ in graph.clients[variable] if node.outputs]
    return all(
        isinstance(getattr(node.op, "scalar_op", node.op), Add | CheckParameterValue)
        and _is_summand(graph, node.outputs[0])
        for node in users
    )


def with_checks(model: Any, densities: list[Any], by_construction: list[bool]) -> list[Any]:
    """PyMC's checks of the parameters, which its JAX back end drops, each where it stands."""
    return rewrite_nodes(
        [
            rewrite_nodes([density], local_remove_check_parameter)[0]
            if valid or not model.check_bounds
            else density
            for density, valid in zip(densities, by_construction, strict=True)
        ],
        _check_in_place,
    )


def references(model: Any, densities: Arrays) -> list[Callable[[Arrays], Arrays]]:
    """The graph as it stands, which is quick to set up, and then with PyTensor's rewrites, which
    keep some formulas from overflowing."""
    rule = local_check_parameter_to_ninf_switch
    rule = rule if model.check_bounds else local_remove_check_parameter
    inputs = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}

    def reference(rewrites: str) -> Callable[[Arrays], Arrays]:
        @cache
        def function() -> Callable[..., list]:
            outputs = rewrite_nodes(list(densities.values()), rule)
            return to_numpy(list(inputs.values()), outputs, rewrites)

        def terms(point: Arrays) -> Arrays:
            evaluate = function()
            try:
                with without_c(), np.errstate(all="ignore"):
                    found = evaluate(*(point[name] for name in inputs))
            except (ArithmeticError, AssertionError, IndexError, ValueError):
                return {}  # PyMC has no value here, as at a matrix that it cannot factorise
            return dict(zip(densities, found, strict=True))

        return terms

    return [reference("minimum_compile"), reference("fast_run")]
