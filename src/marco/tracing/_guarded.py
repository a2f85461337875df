"""Runs an operation on y alone so that its solvers end, and its callbacks get doubles.

A search for modes goes far out, where a differential equation is so stiff that an adaptive solver
would never finish. Such a solver is a `while` inside a `custom_vjp`. One that runs too long gives
NaN, so that y is rejected.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from marco.runtime._host import on_host
from marco.runtime._traces import nested
from marco.tracing._operation import Loop, Operation, is_inexact
from marco.tracing._walk import CALLS, CUSTOM_CALLS, walk

MOST_ITERATIONS = 5000


def primitives_in(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for inner in nested(jaxpr) for equation in inner.eqns}


def has_solver(names: set[str]) -> bool:
    return {"while", "custom_vjp_call"} <= names


def guarded(op: Operation, operands: Sequence[Any], in_solver: bool = False) -> Sequence[Any]:
    """`op.alone(*operands)`, but for the guards."""
    names = {op.name}.union(*map(primitives_in, core.jaxprs_in_params(op.params)))
    if not ("pure_callback" in names or has_solver(names) or (in_solver and "while" in names)):
        return op.alone(*operands)
    run = partial(_run, in_solver or op.name == "custom_vjp_call")
    if op.name == "pure_callback":
        return _callback(op, operands)
    if op.name == "while":
        return _while(run, op, operands, in_solver)
    if op.name == "scan":
        return _scan(run, Loop(op), operands)
    if op.name == "cond":
        branches = [partial(run, branch) for branch in op.params["branches"]]
        return jax.lax.switch(operands[0], branches, *operands[1:])
    if op.name in ("custom_jvp_call", "custom_vjp_call"):
        return _with_own_derivative(run, op, operands)
    return run(op.body, *operands) if op.name in CALLS | CUSTOM_CALLS else op.alone(*operands)


def _run(in_solver: bool, closed: Any, *arguments: Any) -> list[Any]:
    return walk(closed, arguments, lambda array, _: array, partial(guarded, in_solver=in_solver))


def _callback(op: Operation, operands: Sequence[Any]) -> Sequence[Any]:
    """JAX's own would take its precision from whichever thread happens to run it."""

    def call(*arrays: np.ndarray) -> list[Any]:
        with jax.enable_x64(True):
            return list(op.params["callback"](*(jnp.asarray(array.copy()) for array in arrays)))

    like = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in op.params["result_avals"]]
    return on_host(call, like)(*operands)


def _while(run: Any, op: Operation, operands: Sequence[Any], bounded: bool) -> Sequence[Any]:
    tested, fixed = np.cumsum([op.params["cond_nconsts"], op.params["body_nconsts"]])
    goes_on = partial(run, op.params["cond_jaxpr"], *operands[:tested])
    step = partial(run, op.params["body_jaxpr"], *operands[tested:fixed])
    # Integers alone could not show that they are unfinished.
    most = MOST_ITERATIONS if bounded and any(map(is_inexact, op.used_dtypes)) else np.inf

    def advance(state: tuple) -> tuple:
        count, carry = state
        new, going = step(*carry), goes_on(*carry)[0]
        if going.ndim:  # under `vmap`, each lane has its own test
            new = [jnp.where(going.T, a.T, b.T).T for a, b in zip(new, carry, strict=True)]
        return count + 1, new

    count, carry = jax.lax.while_loop(
        lambda state: goes_on(*state[1])[0].any() & (state[0] < most),
        advance,
        (0, list(operands[fixed:])),
    )
    return [jnp.where(count < most, a, np.nan) if is_inexact(a.dtype) else a for a in carry]


def _scan(run: Any, loop: Loop, operands: Sequence[Any]) -> list[Any]:
    def step(carry: list, scanned: list) -> tuple[list, list]:
        results = run(loop.body, *operands[: loop.fixed], *carry, *scanned)
        return results[: loop.carried], results[loop.carried :]

    start, scanned = list(operands[loop.fixed : loop.whole]), list(operands[loop.whole :])
    last, stacked = jax.lax.scan(step, start, scanned, loop.length, loop.op.params["reverse"])
    return [*last, *stacked]


def _with_own_derivative(run: Any, op: Operation, operands: Sequence[Any]) -> Sequence[Any]:
    """The rule has loops and callbacks of its own, which only tracing it brings to light."""
    closed_over, arguments = (
        operands[: op.params["num_consts"]],
        operands[op.params["num_consts"] :],
    )
    value, original = partial(run, op.body, *closed_over), partial(op.alone, *closed_over)

    def backward(given: Sequence[Any], cotangents: list) -> tuple:
        return tuple(run(jax.make_jaxpr(lambda: jax.vjp(original, *given)[1](cotangents))()))

    wrapped = jax.custom_vjp(lambda *given: value(*given))
    wrapped.defvjp(lambda *given: (value(*given), given), backward)
    return wrapped(*arguments)
