"""Adaptive Gauss–Hermite quadrature (Liu and Pierce, 1994): nodes follow each group's mode and
curvature. One node is Laplace's approximation.

Where the data only bound an effect, its density is a Gaussian that is cut off near the mode, and
Hermite's nodes resolve that edge only at a small sd. So a single effect that needs many nodes gets
the trapezoid rule in asinh z, whose nodes crowd toward the mode at every scale.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import roots_hermitenorm

from marco.routes.quadrature._groups import Groups
from marco.routes.quadrature._integrand import Integrand, first_guess, objective
from marco.routes.quadrature._newton import Vector, backward, cholesky, maximise, newton_step, plus
from marco.runtime.compiling._xla import times

_MOST_HERMITE = 33  # beyond, the other rule is the more accurate from an sd of about 5 up
_REACH = 30.0  # its last node. The edge adds curvature, so z overstates distances on the far side.


class Rule(NamedTuple):
    """E f(z) for standard normal z is about the sum of weight × exp(−|z|² / 2) × f(z)."""

    table: Any  # [node, z's coordinates and then the log weight]
    count: Any  # the rows of the table that are used
    tolerance: Any  # of the search for the mode


def rule(nodes: int, effects: int, room: int = 0) -> Rule:
    """`nodes` along each axis. The table is padded to `room` rows, so one program serves all."""
    if effects == 1 and nodes > _MOST_HERMITE:
        t, step = np.linspace(-0.9 * nodes**0.5, 0.9 * nodes**0.5, nodes, retstep=True)
        unit, tolerance = _REACH / np.sinh(t[-1]), 1e-8
        z, logs = unit * np.sinh(t), np.log(unit * np.cosh(t) * step / np.sqrt(2 * np.pi))
    else:
        z, weights = roots_hermitenorm(nodes)
        logs = np.log(weights / weights.sum()) + z**2 / 2
        # A single node is only as good as the mode. More of them make up for a rough one.
        tolerance = 5e-4 if nodes > 1 else 1e-16
    grid = np.array(list(itertools.product(range(nodes), repeat=effects)))
    table = np.column_stack([z[grid], logs[grid].sum(axis=1)])
    padded = np.pad(table, [(0, max(room - len(table), 0)), (0, 0)])
    return Rule(padded, len(table), tolerance)


def integrate(groups: Groups, at: Integrand, chosen: Rule) -> tuple[Array, Vector]:
    """log p(y), and each group's mode."""
    fixed = jax.lax.stop_gradient(at)  # an exact integral does not depend on where the nodes are
    near = first_guess(groups, fixed)
    mode, best = maximise(objective(groups, fixed, near), near, chosen.tolerance)
    mode, root = plus(mode, newton_step(best)), cholesky(best.curvature)
    function, table = objective(groups, at, near), jnp.asarray(chosen.table)

    @jax.checkpoint
    def add(node: Any, total: Array) -> Array:
        *z, log_weight = jax.lax.dynamic_index_in_dim(table, node, keepdims=False)
        value = function(plus(mode, backward(root, z))).value
        return total + jnp.exp(log_weight + value - best.value)

    total = jax.lax.fori_loop(0, chosen.count, add, jnp.zeros_like(best.value))
    for i, row in enumerate(root):
        total /= row[i]
    logs = jnp.log(total) + best.value
    value = at.constant + times(logs[None], np.ones(len(logs)))[0]
    return jnp.where(value < jnp.inf, value, -jnp.inf), mode
