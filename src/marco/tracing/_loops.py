"""A long `scan`, with all its steps at once. The state that enters each is a defined variable."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from marco.symbolic._graph import Node, program
from marco.symbolic._polynomial import Polynomial, concatenate
from marco.tracing._algebra import (
    LONGEST_QUADRATIC,
    MOST_STATES,
    OBSTACLE,
    QUADRATIC_STATE,
    Algebra,
)
from marco.tracing._operation import Loop, widen
from marco.tracing.rules._values import Value, Values, has_x

Run = Callable[[Any, Sequence[Value]], list[Value]]


def all_steps(loop: Loop, values: Values, run: Run, operands: list[Value]) -> list[Value] | None:
    """The loop's results, unless it has to be unrolled."""
    op, algebra = loop.op, values.algebra
    arguments = [Node(None, (), aval.shape, widen(aval.dtype)) for aval in loop.body.in_avals]
    outputs: list[Any] = run(loop.body, arguments)
    sources = _sources(loop, arguments, outputs)
    inputs, states = list(operands), {}
    last: dict[int, Value] = {}
    for k, i in enumerate(range(loop.fixed, loop.whole)):
        causes = [operands[source] for source in sources[k]]
        size = loop.length * arguments[i].size
        if not has_x(causes):
            inputs[i], last[k] = _free_carry(loop, arguments, outputs, sources[k], causes, k)
        elif size > MOST_STATES or np.issubdtype(op.dtypes[i], np.complexfloating) or not size:
            return None
        else:
            polys = [cause for cause in causes if isinstance(cause, Polynomial)]
            inputs[i] = states[k] = algebra.undefined(size, polys)
    results = run(_side_by_side(loop), inputs)

    defined, spoilt = [], {}
    for k, state in states.items():
        start, after = values.expand(operands[loop.fixed + k]), values.expand(results[k])
        cells = np.arange(state.size).reshape(loop.length, -1)[loop.steps]
        both, end = concatenate([start, after]), after.take(cells[-1])
        if (degree := algebra.degree(both).max()) == OBSTACLE:
            spoilt[loop.fixed + k] = both
        elif degree == 2:
            is_read = sum(loop.fixed + k in source for source in sources) > 1
            if not is_read and not _holds(algebra, gains := after - state, state):
                end = start + gains.sum_into(np.arange(state.size) % start.size, start.size)
            elif loop.length > LONGEST_QUADRATIC:
                spoilt[loop.fixed + k] = both
            else:
                return None
        elif np.iscomplexobj(both.coefficient) or not np.isfinite(both.coefficient).all():
            return None
        else:
            before = np.vstack([np.arange(start.size), start.size + cells[:-1]])[loop.steps]
            defined.append((state, both.take(before)))
        last[k] = values.settle(end, op.out_shapes[k], op.out_dtypes[k])
    for state, value in defined:
        algebra.define(state, value, loop.length)

    results = [*(last[k] for k in range(loop.carried)), *results[loop.carried :]]
    for k, shape in enumerate(op.out_shapes):
        if blamed := [spoilt[source] for source in sources[k] if source in spoilt]:
            algebra.operation = op
            results[k] = algebra.obstacle(np.ones(math.prod(shape), bool), QUADRATIC_STATE, *blamed)
    return results


def _sources(loop: Loop, arguments: list[Node], outputs: list[Node]) -> list[list[int]]:
    """For each result, the operands that it depends on after any number of steps."""
    needs = np.array([[output.depends_on([one]) for one in arguments] for output in outputs])
    needs[np.arange(loop.carried), np.arange(loop.fixed, loop.whole)] = True
    for _ in range(loop.carried):
        needs |= needs[:, loop.fixed : loop.whole] @ needs[: loop.carried]
    return [np.flatnonzero(row).tolist() for row in needs]


def _free_carry(
    loop: Loop, arguments: list[Node], outputs: list[Node], used: list[int], causes: Any, k: int
) -> tuple[Node, Node]:
    """A carry that is free of x, such as a counter: as it enters each step, and at the end."""
    carries = [i for i in used if loop.fixed <= i < loop.whole]
    step = program([arguments[i] for i in used], {i: outputs[i - loop.fixed] for i in carries})
    own, dtypes = loop.fixed + k, loop.op.dtypes

    def scan(*operands: Any) -> tuple[Any, Any]:
        given = {i: jnp.asarray(value, dtypes[i]) for i, value in zip(used, operands, strict=True)}

        def advance(carry: dict, scanned: dict) -> tuple[dict, Any]:
            return step(*(given | carry | scanned).values()), carry[own]

        scanned = {i: given[i] for i in used if i >= loop.whole}
        start, reverse = {i: given[i] for i in carries}, loop.op.params["reverse"]
        end, entering = jax.lax.scan(advance, start, scanned, loop.length, reverse)
        return entering, end[own]

    both, like = Node(scan, causes, (), None), arguments[own]
    return (
        Node(lambda pair: pair[0], [both], (loop.length, *like.shape), like.dtype),
        Node(lambda pair: pair[1], [both], like.shape, like.dtype),
    )


def _side_by_side(loop: Loop) -> Any:
    """The body, with a first axis of steps on all but the fixed operands."""
    axes = [None if i < loop.fixed else 0 for i in range(len(loop.body.in_avals))]
    like = [
        jax.ShapeDtypeStruct(aval.shape if axis is None else (loop.length, *aval.shape), aval.dtype)
        for axis, aval in zip(axes, loop.body.in_avals, strict=True)
    ]
    body = jax.vmap(core.jaxpr_as_fun(loop.body), tuple(axes), axis_size=loop.length)
    return jax.make_jaxpr(body)(*like)


def _holds(algebra: Algebra, quadratic: Polynomial, state: Polynomial) -> bool:
    held = np.unique(quadratic.variable)
    degrees = np.array([run.degree for run in algebra.runs])[algebra.run_of(held)]
    factors = algebra.factors(held[degrees == 2])
    return bool(np.isin(state.variable, np.hstack([held, *(f.variable for f in factors)])).any())
