"""Newton's method for many concave functions of one to three variables at once.

A vector is a list of arrays, and a matrix the list of its rows up to the diagonal. Each array has
an entry for every function, so that all the algebra is elementwise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marco.runtime.compiling._xla import once

Vector = list[Array]
LowerRows = list[list[Array]]

_MOST_STEPS = 100


class Local(NamedTuple):
    value: Array
    gradient: Vector
    curvature: LowerRows  # minus the Hessian


Objective = Callable[[Vector], Local]


def dot(left: Vector, right: Vector) -> Any:
    return sum(a * b for a, b in zip(left, right, strict=False))


def plus(left: Vector, right: Vector) -> Vector:
    return [a + b for a, b in zip(left, right, strict=True)]


def outer(vector: Vector, weight: Any) -> LowerRows:
    return [[weight * a * b for b in vector[: i + 1]] for i, a in enumerate(vector)]


def cholesky(matrix: LowerRows) -> LowerRows:
    """A pivot that is lost to rounding becomes one of the size of that rounding."""
    root: LowerRows = []
    for i, row in enumerate(matrix):
        root.append(forward(root, row[:i]))
        root[i].append(jnp.sqrt(jnp.maximum(row[i] - dot(root[i], root[i]), 1e-16 * row[i])))
    return root


def forward(root: LowerRows, right: Vector) -> Vector:
    """root⁻¹ right."""
    found: Vector = []
    for row, value in zip(root, right, strict=True):
        found.append((value - dot(row, found)) / row[-1])
    return found


def backward(root: LowerRows, right: Vector) -> Vector:
    """root⁻ᵀ right."""
    found: Vector = []
    for i in reversed(range(len(root))):
        found.insert(0, (right[i] - dot([row[i] for row in root[i + 1 :]], found)) / root[i][i])
    return found


def newton_step(local: Local) -> Vector:
    root = cholesky(local.curvature)
    return backward(root, forward(root, local.gradient))


def headroom(point: Vector, local: Local) -> Array:
    """No value is higher by more than this, if the curvature is everywhere at least one."""
    return dot(local.gradient, local.gradient) / 2


def maximise(
    objective: Objective,
    start: Vector,
    tolerance: float,
    retreat: tuple[Vector, Any] | None = None,
    shortfall: Callable[[Vector, Local], Array] = headroom,
) -> tuple[Vector, Local]:
    """The best points found, once every `shortfall` is within `tolerance`.

    `retreat` is (points, values): a start that is below its value is drawn toward its point.
    """

    def unfinished(state: Any) -> Array:
        count, point, best, _ = state
        return ~jnp.all(shortfall(point, best) <= tolerance) & (count < _MOST_STEPS)

    def step(state: Any) -> Any:
        count, point, best, move = state
        tried = objective(plus(point, move))
        tried = tried._replace(value=once(tried.value))
        better = tried.value >= best.value - 1e-12 * jnp.abs(best.value)
        taken = plus(point, move), tried, newton_step(tried)
        shorter = [part / 4 for part in move]
        return count + 1, *jax.tree.map(partial(jnp.where, better), taken, (point, best, shorter))

    origin, least = retreat or (start, -jnp.inf)
    move = [a - b for a, b in zip(start, origin, strict=True)]
    steep = [jnp.full_like(part, jnp.inf) for part in start]
    unseen = Local(jnp.zeros_like(start[0]) + least, steep, outer(steep, 1.0))
    return jax.lax.while_loop(unfinished, step, (0, origin, unseen, move))[1:3]
