"""Exact draws of each group's effects, by the generalised ratio of uniforms.

If (s, v) is uniform on the region s^(k/2 + 1) ≤ f(v / √s), then v / √s has the density f on k
variables (Wakefield, Gelfand and Smith, 1991). With f at most one, the region lies in the box
0 < s ≤ 1, ±vⱼ ≤ sup ±zⱼ f(z)^(1 / (k + 2)). For a log-concave f, each of those bounds is a concave
maximisation, and `ceiling` is above the maximum even if Newton's method has stopped short of it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marco.routes.counts._groups import Groups
from marco.routes.counts._integrand import Integrand, first_guess, objective
from marco.routes.counts._newton import (
    Local,
    Vector,
    backward,
    ceiling,
    cholesky,
    dot,
    maximise,
    outer,
    plus,
)
from marco.runtime._random import threefry
from marco.runtime._xla import once

_TOLERANCE = 0.05  # costs the box at most 2.5% along each axis
_DEEPEST = 60.0  # Newton's method would take long to climb out of an exponential from below this
_MOST_ROUNDS = 10_000  # each accepts about 0.8, 0.5 or 0.3 of groups of one, two or three effects


def draw(groups: Groups, at: Integrand, key: Array) -> Vector:
    """u, from a Threefry key of two words. It is NaN where the density is not defined."""
    near = first_guess(groups, at)
    function = objective(groups, at, near)
    mode, best = maximise(function, near, _TOLERANCE)
    top, root = ceiling(best), cholesky(best.curvature)
    (effects, count), power = groups.elements.shape, len(mode) + 2

    def bound(axis: Array) -> Array:
        """Along a signed axis of z = rootᵀ (u − mode)."""
        normal = [dot(row, list(axis)) for row in root]

        def tilted(u: Vector) -> Local:
            own, z = function(u), dot(normal, u) - dot(normal, mode)
            return Local(
                own.value + power * jnp.log(z),
                plus(own.gradient, [power / z * part for part in normal]),
                list(map(plus, own.curvature, outer(normal, power / z**2))),
            )

        start = plus(mode, backward(root, list(np.sqrt(power) * axis)))
        _, highest = maximise(tilted, start, _TOLERANCE, (mode, top - _DEEPEST))
        return jnp.exp((ceiling(highest) - top) / power)

    axes = np.concatenate([-np.eye(effects), np.eye(effects)])
    low, high = jax.lax.map(bound, axes).reshape(2, effects, count)
    defined = jnp.all((low > 0) & (high > 0) & jnp.isfinite(low + high), axis=0)

    def attempt(state: Any) -> Any:
        number, waiting, u = state
        s, *uniforms = once(_uniforms(key, number, (effects + 1, count)))
        z = [(w * (low[j] + high[j]) - low[j]) * jax.lax.rsqrt(s) for j, w in enumerate(uniforms)]
        tried = plus(mode, backward(root, z))
        taken = waiting & (s**power <= once(jnp.exp(2 * (function(tried).value - top))))
        u = [jnp.where(taken, new, old) for new, old in zip(tried, u, strict=True)]
        return number + 1, waiting & ~taken, u

    def unfinished(state: Any) -> Array:
        return jnp.any(state[1]) & (state[0] < _MOST_ROUNDS)

    unset = [jnp.full(count, jnp.nan)] * effects
    return jax.lax.while_loop(unfinished, attempt, (np.uint32(0), defined, unset))[2]


def _uniforms(key: Array, number: Array, shape: tuple[int, int]) -> Array:
    """On the open unit interval, with 52 random bits. Each round has a key of its own."""
    counters = jnp.arange(np.prod(shape), dtype=np.uint32).reshape(shape)
    high, low = threefry(jnp.stack([key[0], key[1] + number]), counters)
    return high * 2.0**-32 + ((low >> 12) + 0.5) * 2.0**-52
