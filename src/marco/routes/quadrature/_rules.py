"""Adaptive Gauss–Hermite quadrature (Liu and Pierce, 1994): nodes follow each group's mode and
curvature. One node is Laplace's approximation."""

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
from marco.runtime._xla import times


class Rule(NamedTuple):
    """E f(z) for standard normal z is about the sum of weight × exp(−|z|² / 2) × f(z)."""

    table: Any  # [node, z's coordinates and then the log weight]
    count: Any  # the rows of the table that are used
    tolerance: Any  # of the search for the mode


def rule(nodes: int, effects: int, room: int = 0) -> Rule:
    """`nodes` along each axis. The table is padded to `room` rows, so one program serves all."""
    z, weights = roots_hermitenorm(nodes)
    logs = np.log(weights / weights.sum()) + z**2 / 2
    grid = np.array(list(itertools.product(range(nodes), repeat=effects)))
    table = np.column_stack([z[grid], logs[grid].sum(axis=1)])
    padded = np.pad(table, [(0, max(room - len(table), 0)), (0, 0)])
    # A single node is only as good as the mode. More of them make up for a rough one.
    return Rule(padded, len(table), 5e-4 if nodes > 1 else 1e-16)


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
