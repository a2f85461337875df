"""Integrates x out, groups first and then the border, by orthogonalising columns.

The precision matrix is never factorised as it stands, so accuracy is that of a QR factorisation:
it depends on the condition number of the rows, and not on its square.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial

from marco.runtime._threads import default_device
from marco.runtime.compiling._xla import once, times
from marco.solvers.blocked._blocks import Block, BlockRows

# Up to this many columns, elementwise algebra across the groups beats a LAPACK call for each.
_UNROLLED = 8
# An array for each row beats XLA's sum over the rows, but takes longer to compile.
_UNROLLED_CELLS = 32  # at most: rows times own columns
_MANY_GROUPS = 100

Draw = Partial  # (noise, the other columns' x) -> own x
Parts = Sequence[jax.Array]


class Stage(NamedTuple):
    """One block, with its own columns eliminated."""

    rows: BlockRows  # before
    pivots: jax.Array  # [own column, group]: the precision of each, given the later ones
    rest: jax.Array  # [other column, row and group]: after
    draw: Draw


def eliminate(blocks: Sequence[Block], rows: Sequence[BlockRows]) -> tuple[list[Stage], jax.Array]:
    """The stages, and the quadratic part of the log density at the conditional mean."""
    layout = tuple(
        (b.elements.shape, (b.elements < 0).tobytes(), b.partner.astype(np.int64).tobytes())
        for b in blocks
    )
    return _eliminate(layout, default_device().platform == "cpu", rows)


@partial(jax.jit, static_argnums=(0, 1), inline=True)  # traced once for all models of a layout
def _eliminate(
    layout: tuple, on_cpu: bool, rows: Sequence[BlockRows]
) -> tuple[list[Stage], jax.Array]:
    blocks = [
        Block(-np.ndarray(shape, np.int8, padding), np.frombuffer(partner, np.int64))
        for shape, padding, partner in layout
    ]
    stages = [_stage(r, *b, on_cpu) for b, r in zip(blocks[:-1], rows, strict=False)]
    # Whatever the groups leave of their rows bears on the border.
    values = [rows[-1].values[..., 0], *(stage.rest for stage in stages)]
    weights = [rows[-1].weights, *(stage.rows.weights for stage in stages)]
    border = BlockRows(
        jnp.concatenate(values, axis=1)[..., None],
        jnp.concatenate([part.reshape(-1, 1) for part in weights]),
    )
    partner, elements = border_partner(blocks), blocks[-1].elements
    if 0 < len(elements) <= _UNROLLED:
        # The parts stay apart here, as joining them costs a third as much as eliminating them.
        partners = [block.partner for block in (blocks[-1], *blocks[:-1])]
        products = partial(_products_of_one_group, weights, partners)
        last = Stage(border, *_gram_schmidt(values, products, elements))
    else:
        last = _stage(border, elements, partner, on_cpu)
    squares = _products_of_one_group([border.weights], [partner], [last.rest])[0, 0]
    return [*stages, last], -0.5 * squares


def border_partner(blocks: Sequence[Block]) -> np.ndarray:
    """The partners among the border's own rows, followed by every group's."""
    partner = blocks[-1].partner
    for block in blocks[:-1]:
        groups = block.elements.shape[1]
        moved = block.partner[:, None] * groups + np.arange(groups)
        partner = np.concatenate([partner, len(partner) + moved.ravel()])
    return partner


@partial(jax.jit, inline=True)
def log_determinant(stages: Sequence[Stage]) -> jax.Array:
    """Of the conditional precision."""
    sums = [times(jnp.log(stage.pivots), np.ones(stage.pivots.shape[1])) for stage in stages]
    return jnp.concatenate(sums).sum()


@partial(jax.jit, inline=True)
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


def _stage(rows: BlockRows, elements: np.ndarray, partner: np.ndarray, on_cpu: bool) -> Stage:
    (size, groups), (values, weights) = elements.shape, rows
    if not size:
        return Stage(rows, jnp.ones(elements.shape), _flat(values), Partial(_nothing_to_draw))
    if size > _UNROLLED:
        return _cholesky_twice(rows, partner, _padding(elements), on_cpu)
    if groups == 1:
        parts, products = [values[..., 0]], partial(_products_of_one_group, [weights], [partner])
    elif groups >= _MANY_GROUPS and size * len(partner) <= _UNROLLED_CELLS:
        parts = [values[:, row] for row in range(len(partner))]
        products = partial(_products_row_by_row, weights, partner)
    else:
        parts, products = [values], partial(_products_by_group, weights, partner)
    return Stage(rows, *_gram_schmidt(parts, products, elements))


def _nothing_to_draw(noise: jax.Array, others: jax.Array) -> jax.Array:
    return noise


def _flat(values: jax.Array) -> jax.Array:
    return values.reshape(len(values), -1)


def _padding(elements: np.ndarray) -> np.ndarray:
    """A column of padding is all zeros. A pivot of one keeps it out of the way."""
    return (elements < 0).astype(float)


def _products_of_one_group(
    weights: Sequence[jax.Array], partners: Sequence[np.ndarray], parts: Parts
) -> jax.Array:
    """Each part is [column, cell], and all their cells are rows of the one group."""
    terms = (
        times(part, dual(part[0].reshape(weight.shape), weight, partner).ravel())
        for part, weight, partner in zip(parts, weights, partners, strict=True)
    )
    return reduce(jnp.add, terms)[:, None]


def _products_row_by_row(weights: jax.Array, partner: np.ndarray, parts: Parts) -> jax.Array:
    """Each part is one row: [column, group]."""
    terms = (part * (weights[row] * parts[partner[row]][0]) for row, part in enumerate(parts))
    return reduce(jnp.add, terms)


def _products_by_group(weights: jax.Array, partner: np.ndarray, parts: Parts) -> jax.Array:
    """The one part is [column, row, group]."""
    return jnp.sum(parts[0] * dual(parts[0][0], weights, partner), axis=1, keepdims=True)


def _gram_schmidt(
    parts: Parts, products_with_first: Callable[[Parts], jax.Array], elements: np.ndarray
) -> tuple[jax.Array, jax.Array, Draw]:
    """Modified Gram-Schmidt, which is backward stable for least squares: (pivots, rest, draw).

    The rows come in parts. `products_with_first` gives every column's inner product with the first.
    """
    pivots, multipliers = [], []
    for pad in _padding(elements):
        products = once(products_with_first(parts))
        pivot = products[0] + pad if pad.any() else products[0]
        ratios = products[1:] / pivot
        parts = [part[1:] - ratios * part[0] for part in parts]
        pivots.append(pivot.ravel())
        multipliers.append(_flat(ratios))
    rest = jnp.concatenate([_flat(part) for part in parts], axis=1)
    return jnp.stack(pivots), rest, Partial(_back_substitute, pivots, multipliers)


def _back_substitute(
    pivots: Parts, multipliers: Parts, noise: jax.Array, others: jax.Array
) -> jax.Array:
    later: list[jax.Array] = []
    for j in reversed(range(len(pivots))):
        own, shared = multipliers[j][: len(later)], multipliers[j][len(later) :]
        mean = -sum(map(jnp.multiply, own, later), others @ shared)
        later.insert(0, once(mean + noise[j] / jnp.sqrt(pivots[j])))
    return jnp.stack(later)


def _cholesky_twice(
    rows: BlockRows, partner: np.ndarray, padding: np.ndarray, on_cpu: bool
) -> Stage:
    """Shifted CholeskyQR: a rough factor whitens the columns, and a second one is then accurate."""
    size, height = len(padding), len(partner)
    values = jnp.moveaxis(rows.values, 2, 0)  # [group, column, row]
    own, rest = values[:, :size], values[:, size:]
    is_padding = padding.T > 0

    def weighted(columns: jax.Array) -> jax.Array:
        return dual(columns[..., None], rows.weights.T[:, None, :, None], partner)[..., 0]

    def factor(gram: jax.Array, ridge: jax.Array | float) -> jax.Array:
        diagonal = (ridge + padding.T)[:, None] * jnp.eye(size)
        return _each(
            on_cpu, partial(jax.lax.linalg.cholesky, symmetrize_input=False), gram + diagonal
        )

    # Any rough factor gives the same result, so derivatives need not pass through it.
    fixed, fixed_dual = jax.lax.stop_gradient((own, weighted(own)))
    shift = 2e-15 * (size + height**0.5) * jnp.sum(jnp.abs(fixed * fixed_dual), axis=2)
    rough = factor(fixed @ fixed_dual.mT, shift)
    white = _solve(on_cpu, rough, own)
    white_dual = weighted(white)
    fine = factor(white_dual @ white.mT, 0.0)
    half = _solve(on_cpu, fine, white_dual @ rest.mT)
    multipliers = _solve(on_cpu, fine, half, trans="T")
    roots = jnp.diagonal(rough, axis1=1, axis2=2) * jnp.diagonal(fine, axis1=1, axis2=2)
    pivots = jnp.where(is_padding, 1.0, roots**2).T
    left = jnp.moveaxis(rest - multipliers.mT @ white, 0, 2)
    draw = Partial(partial(_draw_by_triangles, on_cpu), half, (fine, rough))
    return Stage(rows, pivots, _flat(left), draw)


def _draw_by_triangles(
    on_cpu: bool, half: jax.Array, triangles: Parts, noise: jax.Array, others: jax.Array
) -> jax.Array:
    x = (noise.T - half @ others)[..., None]
    for triangle in triangles:
        x = _solve(on_cpu, triangle, x, trans="T")
    return x[..., 0].T


def _solve(on_cpu: bool, triangles: jax.Array, right: jax.Array, trans: str = "N") -> jax.Array:
    return _each(on_cpu, partial(solve_triangular, lower=True, trans=trans), triangles, right)


def _each(on_cpu: bool, function: Callable[..., jax.Array], *stacks: jax.Array) -> jax.Array:
    """On a CPU, one group at a time: two batched LAPACK calls can deadlock XLA's thread pool."""
    if len(stacks[0]) == 1 or not on_cpu:
        return function(*stacks)
    return jax.lax.map(lambda matrices: function(*matrices), stacks)
