"""Each group's conditional density at one y, in the coordinates u that whiten the Gaussian terms.

With x = mean + root u, it is exp(ℓ(u) − |u|² / 2), where ℓ sums the group's rows and is concave.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marco.likelihoods._kernels import KernelTerms, down
from marco.likelihoods._split import Leaves, Split
from marco.routes._derivation import Derivation
from marco.routes.quadrature._groups import Chunks, Groups
from marco.routes.quadrature._newton import (
    Local,
    LowerRows,
    Objective,
    Vector,
    cholesky,
    dot,
    newton_step,
    outer,
    plus,
)
from marco.runtime.compiling._xla import once

_FAR = 4.0  # in η


class ChunkedRows(NamedTuple):
    """One block's rows, as [row, chunk]. η is offset + loadings · u."""

    offset: Array
    loadings: Vector  # [chunk] alone, where a chunk's rows share them
    a: Array
    b: Array


class Integrand(NamedTuple):
    constant: Array  # log p(y), if every ℓ were zero
    mean: Array
    root: LowerRows
    blocks: list[ChunkedRows]


def integrand(split: Split, gaussian: Derivation, groups: Groups, y: Leaves) -> Integrand:
    factor, elements = gaussian.solver.factorise(*y), groups.elements
    mean = factor.draw(jnp.zeros(gaussian.solver.live.shape))
    # The groups are independent, so one solve gives a column of every group's covariance.
    slots = range(len(elements))
    units = (np.isin(np.arange(len(mean)), row).astype(float) for row in elements)
    columns = [factor.solve(jnp.asarray(unit)) for unit in units]
    root = cholesky(
        [
            [_pick(columns[j], elements[i], elements[j], i == j) for j in slots[: i + 1]]
            for i in slots
        ]
    )
    offset, along = jax.linearize(lambda x: split.eta(gaussian.unpack(x), y), mean)
    none = jnp.zeros(elements.shape[1])
    loadings = [along(_flat(groups, [none] * j + [row[j] for row in root[j:]])) for j in slots]
    _, a, b, constant = split.likelihood(y)

    def lay(chunks: Chunks) -> ChunkedRows:
        whole = partial(_pick, index=chunks.rows)
        per_chunk = partial(_pick, index=chunks.rows[0]) if chunks.shared else whole
        return ChunkedRows(once(whole(offset)), list(map(per_chunk, loadings)), whole(a), whole(b))

    constant += factor.log_peak() + (len(mean) * np.log(2 * np.pi) - factor.log_determinant()) / 2
    return Integrand(constant, mean, root, list(map(lay, groups.chunks)))


def position(groups: Groups, at: Integrand, u: Vector) -> Array:
    """x, as one flat vector."""
    return at.mean + _flat(groups, [dot(row, u) for row in at.root])


def first_guess(groups: Groups, at: Integrand) -> Vector:
    """Weighted least squares on each row's own guess, as a GLM is started."""

    def squares(chunks: Chunks, chunked: ChunkedRows, u: Vector) -> KernelTerms:
        kernel = chunks.block.kernel
        guess = kernel.guess(chunked.a, chunked.b)
        _, gradient, curvature = kernel.terms(guess, chunked.a, chunked.b)
        gap = guess - chunked.offset
        # A row that only ever gains in one direction has no pull back from far along it.
        content = ((chunked.a == 0) & (gap > _FAR)) | ((chunked.b == 0) & (gap < -_FAR))
        gradient, curvature = (
            jnp.where(content, 0.0, c) for c in (gradient + curvature * gap, curvature)
        )
        terms = KernelTerms(gradient, gradient, curvature)
        return KernelTerms(*map(down, terms)) if chunks.shared else terms

    blocks = [partial(squares, *pair) for pair in zip(groups.chunks, at.blocks, strict=True)]
    zeros = [jnp.zeros(groups.elements.shape[1])] * len(groups.elements)
    return newton_step(_summed(groups, at, blocks, zeros))


def objective(groups: Groups, at: Integrand, near: Vector, whole: bool = True) -> Objective:
    """u -> ℓ(u) − |u|² / 2 with its derivatives. Work that all u near `near` share is done once.

    Unless it is to be `whole`, each group's value may lack a constant.
    """

    def rows(chunks: Chunks, chunked: ChunkedRows) -> Callable[[Vector], KernelTerms]:
        kernel, (offset, loadings, a, b) = chunks.block.kernel, chunked
        if not chunks.shared:
            return lambda u: kernel.terms(offset + dot(loadings, u), a, b)
        if kernel.shifted is None:
            return lambda u: KernelTerms(*map(down, kernel.terms(offset + dot(loadings, u), a, b)))
        origin = dot(loadings, _by_chunk(chunks, near))
        base, shifted = kernel.shifted(offset + origin, a, b)

        def terms(u: Vector) -> KernelTerms:
            found = shifted(dot(loadings, u) - origin)
            return found._replace(value=base + found.value) if whole else found

        return terms

    return partial(_summed, groups, at, list(map(rows, groups.chunks, at.blocks)))


def _summed(
    groups: Groups, at: Integrand, blocks: Sequence[Callable[[Vector], KernelTerms]], u: Vector
) -> Local:
    identity = [[0.0] * i + [1.0] for i in range(len(u))]
    total: Any = Local(-dot(u, u) / 2, [-part for part in u], identity)  # type: ignore[arg-type]
    for chunks, chunked, rows in zip(groups.chunks, at.blocks, blocks, strict=True):
        value, gradient, curvature = rows(_by_chunk(chunks, u))
        own = Local(
            value,
            [gradient * part for part in chunked.loadings],
            outer(chunked.loadings, curvature),
        )
        own = jax.tree.map(partial(_by_group, chunks, len(u[0])), own)
        total = Local(
            total.value + own.value,
            plus(total.gradient, own.gradient),
            list(map(plus, total.curvature, own.curvature)),
        )
    return total


def _one_each(chunks: Chunks, groups: int) -> bool:
    return np.array_equal(chunks.group, np.arange(groups))


def _by_chunk(chunks: Chunks, u: Vector) -> Vector:
    return u if _one_each(chunks, len(u[0])) else [_pick(part, chunks.group) for part in u]


def _by_group(chunks: Chunks, groups: int, values: Array) -> Array:
    values = values if chunks.shared else down(values)
    if _one_each(chunks, groups):
        return values
    return jax.ops.segment_sum(values, chunks.group, groups, True, mode="promise_in_bounds")


def _pick(values: Array, index: np.ndarray, also: Any = 0, fill: float = 0.0) -> Array:
    """`values[index]`, with `fill` wherever that index, or `also`, is negative."""
    if np.array_equal(index.T.ravel(), np.arange(len(values))):
        picked = values.reshape(index.T.shape).T
    else:
        numbers = jax.lax.GatherDimensionNumbers((), (0,), (0,))
        places = np.maximum(index, 0)[..., None]
        picked = jax.lax.gather(values, places, numbers, (1,), mode="promise_in_bounds")
    present = (index >= 0) & (also >= 0)
    return picked if present.all() else jnp.where(present, picked, float(fill))


def _flat(groups: Groups, slots: Vector) -> Array:
    elements = groups.elements.ravel()
    order = np.argsort(elements, kind="stable")[np.count_nonzero(elements < 0) :]
    return _pick(jnp.concatenate(slots), order)
