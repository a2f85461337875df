"""Adaptive quadrature of many small integrals at once. It needs values, and no derivative."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

TOLERANCE = 1e-3  # between the logarithms that two successive rules give
_MOST_NODES = 5000
_MOST_STEPS, _DAMPED_FROM = 30, 10

Integrand = Callable[[jax.Array], jax.Array]  # [group, effect] -> the logarithm for each group
Rule = tuple[np.ndarray, np.ndarray]  # nodes [node, effect], and log weights, for ∫ dz


def log_integrals(integrand: Integrand, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(each group's, an estimate of the largest error). `start` lies where the mass is."""
    size = start.shape[1]
    centre, factor = _standardise(integrand, start)
    rules = _rules(size)
    nodes, log_weights = (jnp.asarray(np.concatenate(part)) for part in zip(*rules, strict=True))
    edges = jnp.cumsum(jnp.array([0, *(len(weights) for _, weights in rules)]))

    def add(node: Any, sums: tuple) -> tuple:
        z, weight = nodes[node], log_weights[node]
        values = integrand(centre + factor @ z)
        # One group's invalid parameter makes PyMC reject all rows, and the others lose that node.
        lost = ~jnp.isfinite(values).any() * jnp.exp(weight - _log_gaussian_height(z))
        values = jnp.where(jnp.isfinite(values), values, -jnp.inf)
        return jnp.logaddexp(sums[0], values + weight), sums[1] + lost

    def refine(state: tuple) -> tuple:
        rule, coarser, _ = state
        empty = jnp.full(len(start), -jnp.inf), jnp.zeros(())
        finer, lost = jax.lax.fori_loop(edges[rule], edges[rule + 1], add, empty)
        return rule + 1, finer, jnp.maximum(jnp.abs(finer - coarser).max(), lost)

    _, values, error = jax.lax.while_loop(
        lambda state: (state[0] < len(rules)) & ~(state[2] <= TOLERANCE),
        refine,
        (0, jnp.full(len(start), jnp.inf), jnp.asarray(jnp.inf, float)),
    )
    return values + jnp.log(_eigen(factor @ factor.mT)[0]).sum(axis=1) / 2, error


def _standardise(integrand: Integrand, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A centre and a factor, in whose units each integrand is near a standard normal.

    These are Newton's steps, with differences as wide as the integrand, which a kink cannot upset.
    """
    groups, size = start.shape
    unit, (i, j) = np.eye(size), np.triu_indices(size)
    directions = np.where((i == j)[:, None], unit[i], unit[i] + unit[j])
    stencil = np.concatenate([directions, -directions, np.zeros((1, size))])
    pair = np.zeros((size, size), int)
    pair[i, j] = pair[j, i] = np.arange(len(i))

    def step(state: tuple) -> tuple:
        count, centre, factor, _ = state
        values = jax.lax.map(lambda z: integrand(centre + factor @ z), stencil).T
        finite = jnp.isfinite(values).all(axis=1)
        up, down = jnp.split(values[:, :-1] - values[:, -1:], 2, axis=1)
        slope, bends = ((up - down) / 2)[:, pair.diagonal()], -(up + down)[:, pair]
        own = jnp.diagonal(bends, axis1=1, axis2=2)
        curvature = jnp.where(unit, bends, (bends - own[:, None] - own[..., None]) / 2)
        roots, vectors = _eigen(jnp.where(finite[:, None, None], curvature, 100 * unit))
        roots = jnp.clip(roots, 0.1, 1e4)
        pace = jnp.where(count < _DAMPED_FROM, 1.0, 0.5)
        change = (vectors * roots[:, None] ** (-pace / 2)) @ vectors.mT
        # Differences that are far too wide show the scale to shrink, but not where to go.
        move = jnp.where(
            roots.max(axis=1, keepdims=True) < 10, (change @ slope[..., None])[..., 0], 0
        )
        length = jnp.linalg.norm(move, axis=1, keepdims=True)
        factor = factor @ change
        centre += (factor @ (pace * move / jnp.maximum(length / 3, 1))[..., None])[..., 0]
        return (
            count + 1,
            centre,
            factor,
            (jnp.abs(jnp.log(roots)).max() < 0.3) & (length.max() < 0.3),
        )

    first = 0, start, jnp.broadcast_to(unit / 2, (groups, size, size)), False
    return jax.lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & ~s[3], step, first)[1:3]


def _eigen(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    if matrices.shape[1] == 1:
        return matrices[:, 0], jnp.ones_like(matrices)
    return jnp.linalg.eigh(matrices)


def _log_gaussian_height(z: Any) -> Any:
    """Minus the standard normal's log density."""
    return ((z**2).sum(axis=-1) + z.shape[-1] * math.log(2 * math.pi)) / 2


def _rules(size: int) -> list[Rule]:
    """Each finer than the last."""
    if size == 1:
        return [_trapezoid(12 * 2**level + 1, 10 * 3**level) for level in range(7)]
    if size <= 3:
        return [_hermite(n, size) for n in (3, 5, 9, 15, 25, 41, 65) if n**size <= _MOST_NODES]
    return [_sobol(4**level, size) for level in range(2, 6)]


def _trapezoid(count: int, reach: float) -> Rule:
    """In t, for z = 2 sinh(t / 2). It reaches heavy tails, which Gauss–Hermite's nodes do not."""
    t, spacing = np.linspace(-1, 1, count) * 2 * np.arcsinh(reach / 2), 2 / (count - 1)
    return 2 * np.sinh(t / 2)[:, None], np.log(spacing * t[-1] * np.cosh(t / 2))


def _hermite(order: int, size: int) -> Rule:
    points, weights = special.roots_hermitenorm(order)
    chosen = np.array(list(itertools.product(range(order), repeat=size)))
    log_weights = np.log(weights / weights.sum())[chosen].sum(axis=1)
    return points[chosen], log_weights + _log_gaussian_height(points[chosen])


def _sobol(pairs: int, size: int) -> Rule:
    """Quasi-random normals, each with its opposite."""
    from scipy.stats import qmc  # slow to import

    half = special.ndtri(qmc.Sobol(size, seed=pairs).random(pairs))
    nodes = np.concatenate([half, -half])
    return nodes, _log_gaussian_height(nodes) - math.log(len(nodes))
