"""Gaussian processes, on the side of the data.

Each process is g = L u + M s, where u is white with precision λ, and s holds the rest of x and
the number one. The weighted rows of data are Σ B g + X s, or Σ B L u + Z s. Integrating u out
leaves Z s with the covariance C = I + Σ B L Lᵀ Bᵀ / λ, so one factorisation of C gives the
marginal. A draw corrects one from the prior by its simulated data (Matheron's rule).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from marco.solvers._interface import Factor, Solver
from marco.solvers.blocked import _elimination
from marco.solvers.blocked._blocks import Block, BlockRows
from marco.solvers.blocked._pivots import Pivots
from marco.symbolic._form import DenseMap, Form
from marco.symbolic._graph import Node, program
from marco.symbolic._polynomial import MAX_DENSE, Polynomial, collect

_MOST_ROWS = 2.5  # for each element of the processes. With more, x is the smaller side.
_WORTH_REUSING = 150  # rows, from which a draw should take the chain's own factorisation


class Process(NamedTuple):
    """Nodes, or their values."""

    factor: Any  # L
    covariance: Any  # L Lᵀ, in its lower triangle
    precision: Any  # λ
    mean: Any  # M
    design: Any  # B, or its one entry in each row


class _Place(NamedTuple):
    white: np.ndarray  # the variables u
    coloured: np.ndarray  # and g
    mean: Polynomial
    inverts: bool  # whether x holds g, and not u


def covariance_solver(form: Form, maps: Sequence[DenseMap]) -> Solver | None:
    """None unless the model has that shape, and few enough data."""
    size, rows, atoms = sum(form.parts.values()), form.rows, form.atoms
    places = [place for one in maps if (place := _place(one, size))]
    if not places or len(places) < len(maps):
        return None
    white, coloured = (np.concatenate([place[side] for place in places]) for side in (0, 1))
    own = np.concatenate([white, coloured])
    shared = np.append(np.setdiff1d(np.arange(1, size + 1), own), 0)
    is_prior, is_data = (rows.any(np.isin(rows.variable, one)) for one in (white, coloured))
    is_square = (form.partner == np.arange(rows.size)) & (form.weights.coefficient > 0)
    precisions = [_precision(form, place.white) for place in places]
    data, others = np.flatnonzero(is_data), np.flatnonzero(~is_data & ~is_prior)
    if (
        len(np.unique(own)) < len(own)
        or None in precisions
        or not is_square[is_prior | is_data].all()
        or not all(np.isin(place.mean.variable, shared).all() for place in places)
        or not len(shared) <= len(data) <= min(_MOST_ROWS * len(white), 2 * MAX_DENSE)
    ):
        return None

    processes, picks, of_data = [], [], rows.take(data)
    for one, place, precision in zip(maps, places, precisions, strict=True):
        design, pick = _design(form, of_data, place.coloured)
        mean = _matrix(form, place.mean, shared)
        processes.append(Process(one.factor, one.covariance, precision, mean, design))
        picks.append(pick)
    kept = np.concatenate([data, others])
    weights = atoms.node(form.weights.take(kept), kept.shape)
    nodes = (
        processes,
        _matrix(form, rows.take(kept), shared),
        weights,
        atoms.node(form.constant, ()),
    )
    partner = np.append(
        np.arange(len(data)), len(data) + np.searchsorted(others, form.partner[others])
    )
    border = Block(shared[:-1, None] - 1, partner)
    in_x = [place.coloured if place.inverts else place.white for place in places]
    order = np.argsort(np.concatenate([*in_x, shared[:-1]]))
    inputs = jax.jit(program(form.y, nodes), inline=True)
    layout = _Layout(border, len(data), picks, [place.inverts for place in places], order)

    def factorise(*y: jax.Array) -> Factor:
        found = inputs(*y)
        return _factor(layout, found, _roots(layout, found))

    def restore(roots: Any, *y: jax.Array) -> Factor:
        return _factor(layout, inputs(*y), roots)

    def examine(workings: tuple) -> Pivots:
        found = Pivots([border], *workings[:-1])
        found.loss = float(workings[-1])
        return found

    structure = f"a dense covariance of {len(white):,}, on the side of its {len(data):,} data"
    work = len(data) ** 3 + sum(len(place.white) ** 3 for place in places) + 200 * len(data) ** 2
    live, is_costly = np.ones(size + len(data), bool), len(data) >= _WORTH_REUSING
    return Solver(
        "dense", structure, live, work, factorise, examine, restore if is_costly else None
    )


class _Layout(NamedTuple):
    border: Block  # of s. The data's rows come first.
    count: int  # type: ignore[assignment]
    picks: list[np.ndarray | None]  # the element of g in each row, unless B is a matrix
    inverts: list[bool]
    order: np.ndarray  # of x, among the processes and then s


def _place(one: DenseMap, size: int) -> _Place | None:
    """Each element of the map's argument must hold an element of x that no other does."""
    poly = one.argument
    is_own = (np.bincount(poly.variable)[poly.variable] == 1) & (poly.variable > 0)
    is_own &= (poly.atom == 0) & (poly.coefficient == 1) & (poly.variable <= size)
    if not np.array_equal(poly.element[is_own], np.arange(poly.size)):
        return None
    own, mean = poly.variable[is_own], -poly.keep(~is_own)
    if one.inverts:
        return _Place(one.result, own, mean, True)
    return _Place(own, one.result, mean, False) if is_own.all() else None


def _precision(form: Form, white: np.ndarray) -> Node | None:
    """If each of these has one row, with nothing else in it, and all such rows are alike."""
    chosen = np.flatnonzero(form.rows.any(np.isin(form.rows.variable, white)))
    rows, weights = form.rows.take(chosen), form.weights.take(chosen)
    if len(chosen) != len(white) or not np.array_equal(np.sort(rows.variable), np.sort(white)):
        return None
    if any(np.ptp(part) for one in (rows, weights) for part in (one.atom, one.coefficient)):
        return None
    first = [collect(1, 0, 0, one.atom[:1], one.coefficient[:1]) for one in (rows, weights)]
    return Node(lambda a, w: w * a**2, [form.atoms.node(one, ()) for one in first], (), float)


def _columns(poly: Polynomial, variables: np.ndarray) -> tuple[Polynomial, np.ndarray]:
    """The entries of these variables, and the place of each among them."""
    own, order = poly.keep(np.isin(poly.variable, variables)), np.argsort(variables)
    return own, order[np.searchsorted(variables[order], own.variable)]


def _matrix(form: Form, poly: Polynomial, variables: np.ndarray) -> Node:
    (own, column), shape = _columns(poly, variables), (poly.size, len(variables))
    cells = collect(
        shape[0] * shape[1], own.element * shape[1] + column, 0, own.atom, own.coefficient
    )
    return form.atoms.node(cells, shape)


def _design(form: Form, rows: Polynomial, variables: np.ndarray) -> tuple[Node, np.ndarray | None]:
    (own, column), pick = _columns(rows, variables), np.zeros(rows.size, np.int64)
    pick[own.element] = column
    if (pick[own.element] != column).any():
        return _matrix(form, rows, variables), None
    entries = collect(rows.size, own.element, 0, own.atom, own.coefficient)
    return form.atoms.node(entries, (rows.size,)), pick


def _times(design: jax.Array, pick: np.ndarray | None, values: jax.Array) -> jax.Array:
    """B times a matrix."""
    if pick is None:
        return design @ values
    is_all = np.array_equal(pick, np.arange(len(values)))
    return design[:, None] * (values if is_all else values[pick])


def _roots(layout: _Layout, inputs: tuple) -> tuple[jax.Array, list[jax.Array], jax.Array]:
    """C's factor, each L, and the error that rounding adds to the log density."""
    processes, _, weights, _ = inputs
    total = jnp.zeros(())
    for one, pick in zip(processes, layout.picks, strict=True):
        if pick is not None and np.array_equal(pick, np.arange(len(one.covariance))):
            total += jnp.outer(one.design, one.design / one.precision) * one.covariance
        else:
            whole = jnp.where(
                jnp.tri(len(one.covariance), dtype=bool), one.covariance, one.covariance.T
            )
            half = _times(one.design, pick, whole)
            total += _times(one.design / one.precision, pick, half.T)
    scales = jnp.sqrt(weights[: layout.count])
    total = jnp.eye(layout.count) + jnp.outer(scales, scales) * total
    root = jax.lax.linalg.cholesky(total, symmetrize_input=False)
    loss = np.finfo(float).eps * jnp.sum(jnp.diagonal(total) / jnp.diagonal(root) ** 2)
    return root, [one.factor for one in processes], loss


def _factor(layout: _Layout, inputs: tuple, roots: tuple) -> Factor:
    (processes, values, weights, constant), (root, factors, loss) = inputs, roots
    count, whiten = layout.count, partial(solve_triangular, root, lower=True)
    scales, pairs = (
        jnp.sqrt(weights[:count])[:, None],
        list(zip(processes, layout.picks, strict=True)),
    )

    def seen(coloured: Sequence[jax.Array]) -> jax.Array:
        return scales * sum(
            _times(p.design, i, g) for (p, i), g in zip(pairs, coloured, strict=True)
        )

    white = whiten(scales * values[:count] + seen([one.mean for one in processes]))
    stacked = jnp.concatenate([white, values[count:]]).T[..., None]
    rows = BlockRows(stacked, weights.at[:count].set(1.0)[:, None])
    stages, peak = _elimination.eliminate([layout.border], [rows])
    ends = np.cumsum([*map(len, factors), count])
    sds = [one.precision**-0.5 for one in processes]
    # NaN where the model's own factorisation has failed, as its density then is.
    failure = 0 * sum(jnp.trace(factor) for factor in factors)

    def coloured(whites: Sequence[jax.Array]) -> list[jax.Array]:
        return [(factor @ u)[:, None] for factor, u in zip(factors, whites, strict=True)]

    def simulated(noise: jax.Array) -> tuple[list[jax.Array], jax.Array, jax.Array]:
        """u from the prior, its data when whitened, and a draw of s."""
        *parts, errors, rest = jnp.split(noise, ends)
        prior = list(map(jnp.multiply, sds, parts))
        data = whiten(seen(coloured(prior))[:, 0] + errors)
        return prior, data, jnp.append(_elimination.draw(stages, rest)[0], 1.0)

    def draw(noise: jax.Array) -> jax.Array:
        prior, data, shared = simulated(noise)
        dual = whiten(data + white @ shared, trans="T")[:, None]
        (pulls,) = jax.linear_transpose(lambda u: seen(coloured(u)), prior)(dual)
        whites = [u - sd**2 * pull for u, sd, pull in zip(prior, sds, pulls, strict=True)]
        each = zip(whites, coloured(whites), processes, layout.inverts, strict=True)
        own = [g[:, 0] + one.mean @ shared if inverts else u for u, g, one, inverts in each]
        return jnp.concatenate([*own, shared[:-1]])[layout.order]

    def log_determinant() -> jax.Array:
        total = _elimination.log_determinant(stages) + 2 * jnp.log(jnp.diagonal(root)).sum()
        for one, factor, inverts in zip(processes, factors, layout.inverts, strict=True):
            total += len(factor) * jnp.log(one.precision)
            total -= 2 * jnp.log(jnp.abs(jnp.diagonal(factor))).sum() if inverts else 0.0
        return total + failure

    def solve(right: jax.Array) -> jax.Array:
        zeros = jnp.zeros(len(layout.order) + count)
        _, linear = jax.linearize(draw, zeros)
        return linear(*jax.linear_transpose(linear, zeros)(right))

    def workings(noise: jax.Array) -> tuple:
        border = _elimination.draw(stages, noise[ends[-1] :])
        return [rows], [stages[0].pivots], border, constant + failure, loss

    def fall(noise: jax.Array) -> jax.Array:
        return (noise @ noise - jnp.sum(simulated(noise)[1] ** 2)) / 2

    return Factor(log_determinant, lambda: constant + peak, solve, draw, workings, roots, fall)
