"""A small, thin factor inside the JAX program, as loops over lists of single operations.

A call to the host would take longer than this arithmetic does, and holds Python's lock meanwhile.
XLA compiles a loop whose body touches only a few numbers into one function of a few instructions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from marco.runtime._runtime import default_device
from marco.runtime.compiling._xla import once, times
from marco.solvers.sparse._system import Root, State, System, cancels, conditioning
from marco.solvers.sparse.factors._triangle import Cholesky

MOST_OPERATIONS = 100_000  # in one factorisation. Past that, the host's overhead hardly counts.
_SHORT = 8
_LEAST_FULL, _MOST_FULL = 32, 16  # entries in a full row; last rows among which to look for one


def suits(system: System) -> bool:
    triangle, counts = system.triangle, np.diff(system.triangle.starts).astype(np.int64)
    plain = triangle.lead == triangle.size and not system.rows.long.any()
    operations = np.sum(counts * (counts + 1) // 2) + system.rows.sums.nnz
    return plain and operations <= MOST_OPERATIONS and default_device().platform == "cpu"


class Ready(NamedTuple):
    """A root, with the work done that all its solves share. XLA would leave that in their loop."""

    lead: Any  # minus L's entries: above the full rows,
    corner: Any  # among them,
    border: Any  # and [full row, column] for the rest
    scales: Any


class Inline:
    """`System`'s methods for JAX's arrays. `careful` serves where Cholesky alone will not do."""

    def __init__(self, system: System, careful: Callable[[Array], State]) -> None:
        self._system, self._careful, triangle = system, careful, system.triangle
        size, counts, rows = triangle.size, np.diff(triangle.starts), triangle.rows.astype(np.int64)
        self._columns = columns = np.repeat(np.arange(size), counts)
        # The work array holds the diagonal, and then the entries below it, column by column.
        keys = columns * size + rows
        by_key = np.argsort(keys)

        def slot(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            found = np.searchsorted(keys[by_key], np.minimum(i, j) * size + np.maximum(i, j))
            return np.where(i == j, i, size + np.append(by_key, 0)[found])

        pattern = system.pattern.tocoo()
        self._source = np.full(size + len(rows), pattern.nnz)  # fill starts from zero
        self._source[slot(triangle.place[pattern.row], triangle.place[pattern.col])] = np.arange(
            pattern.nnz
        )
        partners = np.arange(len(rows)) - triangle.starts[columns] + 1
        one = np.repeat(np.arange(len(rows)), partners)
        other = one - (np.arange(len(one)) - np.repeat(np.cumsum(partners) - partners, partners))
        self._updates = slot(rows[one], rows[other]), size + one, size + other, columns[one]
        # The last few rows, such as an intercept's, are often full. They skip the solves' loops.
        full = np.flatnonzero(np.bincount(rows) > max(size / 2, _LEAST_FULL))
        self._lead = lead = int(full[full >= size - _MOST_FULL].min(initial=size))
        in_border = (rows >= lead) & (columns < lead)
        self._border = np.full((size - lead, size), len(rows))
        self._border[rows[in_border] - lead, columns[in_border]] = np.flatnonzero(in_border)
        self._entries = np.flatnonzero(rows < lead), np.flatnonzero(columns >= lead)

    def factorise(self, atoms: Array) -> State:
        system, rows, size = self._system, self._system.rows, self._system.rows.size
        monomials = once(rows.monomials(once(atoms)))
        sums, scale = _product(rows.sums, monomials), _product(rows.sizes, abs(monomials))
        slope, level = sums[-size - 1 : -1], sums[-1]
        work = once(jnp.append(sums[: -size - 1], 0.0))[self._source]
        work = _run(work, self._updates, lambda v, a, b, c: -_at(v, a) * (_at(v, b) / _at(v, c)))
        pivots, empty = work[:size], jnp.zeros((0, 0))
        backward = (-work[size:] / pivots[self._columns])[::-1]
        root = Root(Cholesky(None, backward, empty, pivots), jnp.zeros((0, size)), empty)  # type: ignore[arg-type]
        ready = self.prepare(root)
        white, probe = self.whiten(ready, slope), self.apply_root(ready, jnp.asarray(system.signs))
        loss, health = conditioning(scale, scale[system.triangle.order] / pivots, probe, 1.0, jnp)
        mean = -self.apply_root(ready, white)
        state = State(root, mean, jnp.log(pivots).sum(), level - white @ white, loss, health)  # type: ignore[arg-type]
        usable = jnp.isfinite(state.log_determinant + state.lowest + atoms.sum())
        usable &= (loss <= system.harmless_loss) & ~cancels(level, scale, mean)
        return jax.lax.cond(usable, lambda: state, lambda: self._careful(atoms))

    def prepare(self, root: Root) -> Ready:
        factor, count = root.cholesky, len(self._columns)
        entries = jnp.append(0.0, factor.backward)
        lead, corner, border = (entries[count - at] for at in (*self._entries, self._border))
        return Ready(lead, corner, border, 1 / jnp.sqrt(factor.pivots))

    def whiten(self, root: Ready, vector: Array) -> Array:
        values = self._substitute(vector[self._system.triangle.order], 0, root.lead, 1)
        if len(root.border):
            ends = values[self._lead :] + times(root.border, values)
            values = jax.lax.dynamic_update_slice(values, ends, (self._lead,))
        return self._substitute(values, 1, root.corner, 1) * root.scales

    def apply_root(self, root: Ready, noise: Array) -> Array:
        values = self._substitute(noise * root.scales, 1, root.corner, -1)
        values += sum(row * values[self._lead + i] for i, row in enumerate(root.border))
        return self._substitute(values, 0, root.lead, -1)[self._system.triangle.place]

    def _substitute(self, values: Array, part: int, factors: Array, way: int) -> Array:
        """Forward through a part's entries. A `way` of −1 goes back through its transpose."""
        chosen = self._entries[part]
        places = self._system.triangle.rows[chosen], self._columns[chosen]
        return _run(values, (*places[::way], factors), _multiple, way)

    def solve(self, root: Ready, vector: Array) -> Array:
        return self.apply_root(root, self.whiten(root, vector))


def _run(values: Array, steps: tuple, term: Callable[..., Array], way: int = 1) -> Array:
    """For each step (place, *rest) in turn, values[place] += term(values, *rest).

    A `way` of −1 starts from the last.
    """
    if not len(steps[0]):
        return values
    steps = tuple(jnp.asarray(a, np.uint32 if a.dtype.kind == "i" else None) for a in steps)

    def step(number: Array, values: Array) -> Array:
        number = number if way > 0 else np.uint32(len(steps[0]) - 1) - number
        place, *rest = (_at(column, number) for column in steps)
        new = _at(values, place) + term(values, *rest)
        return jax.lax.dynamic_update_index_in_dim(values, new, place, 0)

    return jax.lax.fori_loop(np.uint32(0), np.uint32(len(steps[0])), step, values)


def _at(values: Array, place: Any) -> Array:
    return jax.lax.dynamic_index_in_dim(values, place, keepdims=False)


def _multiple(values: Array, place: Array, factor: Array) -> Array:
    return factor * _at(values, place)


def _product(matrix: sparse.csr_array, vector: Array) -> Array:
    """Rows of about one length are padded to it and summed side by side."""
    counts, parts = np.diff(matrix.indptr), []
    data, columns = np.append(matrix.data, 0.0), np.append(matrix.indices, 0).astype(np.uint32)
    kinds = np.ceil(np.log2(counts.clip(1)))
    for kind in np.unique(kinds):
        rows = np.flatnonzero(kinds == kind)
        offsets = np.arange(max(counts[rows].max(), 1))[:, None]
        places = np.where(offsets < counts[rows], matrix.indptr[rows] + offsets, matrix.nnz)
        terms = data[places] * vector.at[columns[places]].get(mode="promise_in_bounds")
        parts.append(times(terms.T, np.ones(len(terms))) if len(terms) > _SHORT else sum(terms))
    return once(jnp.concatenate(parts))[np.argsort(np.argsort(kinds, kind="stable"))]
