"""Integrates x out, groups first and then the border, by orthogonalising columns.

The precision matrix is never factorised as it stands, so accuracy is that of a QR factorisation:
it depends on the condition number of the rows, and not on its square.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from marco.gaussian._layout import Block, Rows

# Up to this many columns, elementwise algebra across the groups beats a LAPACK call for each.
_UNROLLED = 8


class Stage(NamedTuple):
    """One block, with its own columns eliminated."""

    rows: Rows  # before
    partner: np.ndarray
    pivots: jax.Array  # [own column, group]: the precision of each, given the later ones
    rest: jax.Array  # [other column, row, group]: after
    draw: Callable[[jax.Array, jax.Array], jax.Array]  # (noise, the other columns' x) -> own x


def eliminate(blocks: Sequence[Block], rows: Sequence[Rows]) -> list[Stage]:
    stages = [_stage(r, b.partner, b.elements) for b, r in zip(blocks[:-1], rows, strict=False)]
    # Whatever the groups leave of their rows bears on the border.
    values = [rows[-1].values, *(s.rest.reshape(len(s.rest), -1, 1) for s in stages)]
    weights = [rows[-1].weights, *(s.rows.weights.reshape(-1, 1) for s in stages)]
    border = Rows(jnp.concatenate(values, axis=1), jnp.concatenate(weights))
    return [*stages, _stage(border, border_partner(blocks), blocks[-1].elements)]


def border_partner(blocks: Sequence[Block]) -> np.ndarray:
    """The partners among the border's own rows, followed by every group's."""
    partner = blocks[-1].partner
    for block in blocks[:-1]:
        groups = block.elements.shape[1]
        moved = block.partner[:, None] * groups + np.arange(groups)
        partner = np.concatenate([partner, len(partner) + moved.ravel()])
    return partner


def log_peak(stages: Sequence[Stage]) -> jax.Array:
    """The quadratic part of the log density, at the conditional mean."""
    last = stages[-1]
    return -0.5 * jnp.sum(last.rest * dual(last.rest, last.rows.weights, last.partner))


def log_determinant(stages: Sequence[Stage]) -> jax.Array:
    """Of the conditional precision."""
    return jnp.stack([jnp.sum(jnp.log(stage.pivots)) for stage in stages]).sum()


def draw(stages: Sequence[Stage], noise: jax.Array) -> list[jax.Array]:
    """Each block's x, from one standard normal for each pivot."""
    pieces = jnp.split(noise, np.cumsum([stage.pivots.size for stage in stages])[:-1])
    pieces = [piece.reshape(s.pivots.shape) for piece, s in zip(pieces, stages, strict=True)]
    border = stages[-1].draw(pieces[-1], jnp.ones(1))
    others = jnp.append(border, 1.0)
    return [*(s.draw(z, others) for s, z in zip(stages[:-1], pieces, strict=False)), border]


def dual(columns: jax.Array, weights: jax.Array, partner: np.ndarray) -> jax.Array:
    """What to multiply a column by, and sum over rows, for its inner product with these."""
    all_squares = np.array_equal(partner, np.arange(len(partner)))
    return weights * (columns if all_squares else columns[..., partner, :])


def _stage(rows: Rows, partner: np.ndarray, elements: np.ndarray) -> Stage:
    if not len(elements):
        return Stage(rows, partner, jnp.ones(elements.shape), rows.values, lambda z, _: z)
    # A column of padding is all zeros. A pivot of one keeps it out of the way.
    padding = (elements < 0).astype(float)
    method = _gram_schmidt if len(elements) <= _UNROLLED else _cholesky_twice
    return method(rows, partner, padding)


def _gram_schmidt(rows: Rows, partner: np.ndarray, padding: np.ndarray) -> Stage:
    """Modified Gram-Schmidt, which is backward stable for least squares."""
    size, groups = padding.shape
    rest, pivots, multipliers = rows.values, [], []
    if groups == 1:  # without the axis of length one, XLA makes fewer copies
        rest = rest[..., 0]
    for pad in padding:
        if groups == 1:
            products = rest @ dual(rest[0][:, None], rows.weights, partner)[:, 0]
        else:
            products = jnp.sum(rest * dual(rest[0], rows.weights, partner), axis=1)
        pivots.append(products[0] + pad if pad.any() else products[0])
        multipliers.append(products[1:] / pivots[-1])
        rest = rest[1:] - multipliers[-1][:, None] * rest[0]

    def back_substitute(noise: jax.Array, others: jax.Array) -> jax.Array:
        later: list[jax.Array] = []
        for j in reversed(range(size)):
            own, shared = multipliers[j][: len(later)], multipliers[j][len(later) :]
            mean = -sum(map(jnp.multiply, own, later), others @ shared)
            later.insert(0, mean + noise[j] / jnp.sqrt(pivots[j]))
        return jnp.stack(later)

    stacked = jnp.stack(pivots).reshape(size, groups)
    return Stage(rows, partner, stacked, rest.reshape(len(rest), -1, groups), back_substitute)


def _cholesky_twice(rows: Rows, partner: np.ndarray, padding: np.ndarray) -> Stage:
    """Shifted CholeskyQR: a rough factor whitens the columns, and a second one is then accurate."""
    size, height = len(padding), len(partner)
    values = jnp.moveaxis(rows.values, 2, 0)  # [group, column, row]
    own, rest = values[:, :size], values[:, size:]
    is_padding = padding.T > 0

    def weighted(columns: jax.Array) -> jax.Array:
        return dual(columns[..., None], rows.weights.T[:, None, :, None], partner)[..., 0]

    def factor(gram: jax.Array, ridge: jax.Array | float) -> jax.Array:
        diagonal = (ridge + padding.T)[:, None] * jnp.eye(size)
        return _each(partial(jax.lax.linalg.cholesky, symmetrize_input=False), gram + diagonal)

    # Any rough factor gives the same result, so derivatives need not pass through it.
    fixed, fixed_dual = jax.lax.stop_gradient((own, weighted(own)))
    shift = 2e-15 * (size + height**0.5) * jnp.sum(jnp.abs(fixed * fixed_dual), axis=2)
    rough = factor(fixed @ fixed_dual.mT, shift)
    white = _solve(rough, own)
    white_dual = weighted(white)
    fine = factor(white_dual @ white.mT, 0.0)
    half = _solve(fine, white_dual @ rest.mT)
    multipliers = _solve(fine, half, trans="T")
    roots = jnp.diagonal(rough, axis1=1, axis2=2) * jnp.diagonal(fine, axis1=1, axis2=2)

    def back_substitute(noise: jax.Array, others: jax.Array) -> jax.Array:
        x = (noise.T - half @ others)[..., None]
        for triangle in (fine, rough):
            x = _solve(triangle, x, trans="T")
        return x[..., 0].T

    pivots = jnp.where(is_padding, 1.0, roots**2).T
    return Stage(rows, partner, pivots, jnp.moveaxis(rest - multipliers.mT @ white, 0, 2),
                 back_substitute)  # fmt: skip


def _solve(triangles: jax.Array, right: jax.Array, trans: str = "N") -> jax.Array:
    return _each(partial(solve_triangular, lower=True, trans=trans), triangles, right)


def _each(function: Callable[..., jax.Array], *stacks: jax.Array) -> jax.Array:
    """One group at a time. Two batched LAPACK calls at once can deadlock XLA's thread pool."""
    if len(stacks[0]) == 1:
        return function(*stacks)
    return jax.lax.map(lambda matrices: function(*matrices), stacks)
