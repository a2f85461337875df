"""Exact draws of each group's effects, by the generalised ratio of uniforms.

If (s, v) is uniform on the region s^(k/2 + 1) ≤ f(v / √s), then v / √s has the density f on k
variables (Wakefield, Gelfand and Smith, 1991). With f at most one, the region lies in the box
0 < s ≤ 1, ±vⱼ ≤ sup ±zⱼ f(z)^(1 / (k + 2)). For a log-concave f, each of those bounds is a concave
maximisation. Newton's method stops short of it, and a bound on what it left is added.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marco.routes.quadrature._groups import Groups
from marco.routes.quadrature._integrand import Integrand, first_guess, objective
from marco.routes.quadrature._newton import (
    Local,
    Vector,
    backward,
    cholesky,
    dot,
    headroom,
    maximise,
    outer,
    plus,
)
from marco.runtime._random import uniform
from marco.runtime.compiling._xla import once

_TOP_TOLERANCE = 0.05  # in log f: the worst group is accepted that much less often
_SIDE_TOLERANCE = 0.3  # costs the box at most a tenth along each axis
_DEEPEST = 60.0  # Newton's method would take long to climb out of an exponential from below this
_MOST_ROUNDS = 10_000  # each accepts about 0.8, 0.5 or 0.3 of groups of one, two or three effects


def draw(groups: Groups, at: Integrand, key: Array) -> Vector:
    """u, from a key of two 32-bit words. It is NaN where the density is not defined."""
    near = first_guess(groups, at)
    function = objective(groups, at, near, whole=False)
    mode, best = maximise(function, near, _TOP_TOLERANCE)
    top, root = best.value + headroom(mode, best), cholesky(best.curvature)
    (effects, count), power = groups.elements.shape, len(mode) + 2

    def bound(axis: Array) -> Array:
        """Along a signed axis of z = rootᵀ (u − mode)."""
        normal = [dot(row, list(axis)) for row in root]

        def along(u: Vector) -> Array:
            return dot(normal, u) - dot(normal, mode)

        def tilted(u: Vector) -> Local:
            own, z = function(u), along(u)
            return Local(
                own.value + power * jnp.where(z > 0, jnp.log(z), jnp.nan),
                plus(own.gradient, [power / z * part for part in normal]),
                list(map(plus, own.curvature, outer(normal, power / z**2))),
            )

        def shortfall(u: Vector, local: Local) -> Array:
            """Any tangent is above log z. Take one that is steeper, by `more`, than that at u."""
            pull = [power / along(u) * part for part in normal]
            more = jnp.maximum(-dot(local.gradient, pull) / (power + dot(pull, pull)), -0.9)
            left = plus(local.gradient, [more * part for part in pull])
            return (power * more**2 / jnp.minimum(1 + more, 1) + dot(left, left)) / 2

        start = plus(mode, backward(root, list(np.sqrt(power) * axis)))
        u, highest = maximise(tilted, start, _SIDE_TOLERANCE, (mode, top - _DEEPEST), shortfall)
        return jnp.exp((highest.value + shortfall(u, highest) - top) / power)

    axes = np.concatenate([-np.eye(effects), np.eye(effects)])
    low, high = jax.lax.map(bound, axes).reshape(2, effects, count)
    defined = jnp.all((low > 0) & (high > 0) & jnp.isfinite(low + high), axis=0)

    def attempt(state: Any) -> Any:
        number, waiting, u = state
        flat = uniform(key, number * np.uint64((effects + 1) * count), (effects + 1) * count)
        s, *uniforms = once(flat).reshape(effects + 1, count)
        z = [(w * (low[j] + high[j]) - low[j]) * jax.lax.rsqrt(s) for j, w in enumerate(uniforms)]
        tried = plus(mode, backward(root, z))
        taken = waiting & (s**power <= once(jnp.exp(2 * (function(tried).value - top))))
        u = [jnp.where(taken, new, old) for new, old in zip(tried, u, strict=True)]
        return number + 1, waiting & ~taken, u

    def unfinished(state: Any) -> Array:
        return jnp.any(state[1]) & (state[0] < _MOST_ROUNDS)

    unset = [jnp.full(count, jnp.nan)] * effects
    return jax.lax.while_loop(unfinished, attempt, (np.uint64(0), defined, unset))[2]
