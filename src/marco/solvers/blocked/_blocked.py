"""The `Solver` for a given split of x into a border and groups, of which there may be none."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from marco.solvers._interface import Factor, Solver
from marco.solvers.blocked import _elimination
from marco.solvers.blocked._blocks import BlockRows, lay_out
from marco.solvers.blocked._pivots import Pivots
from marco.symbolic._form import Form
from marco.symbolic._graph import program


def blocked_solver(form: Form, group: np.ndarray) -> Solver:
    blocks, nodes = lay_out(form, group)
    coefficients = jax.jit(
        program(form.y, (nodes, form.atoms.node(form.constant, ()))), inline=True
    )
    branches_on_y = form.atoms.branched
    elements = np.concatenate([block.elements.ravel() for block in blocks])
    order = np.argsort(elements, kind="stable")[len(elements) - len(group) :]

    def factorise(*y: jax.Array) -> Factor:
        rows, constant = coefficients(*y)
        if branches_on_y:  # the rows of a branch that is not taken may be NaN
            rows = [BlockRows(jnp.where(w == 0, 0.0, values), w) for values, w in rows]
        stages, peak = _elimination.eliminate(blocks, rows)

        def draw(noise: jax.Array) -> jax.Array:
            return jnp.concatenate([x.ravel() for x in _elimination.draw(stages, noise)])[order]

        def solve(right: jax.Array) -> jax.Array:
            _, root = jax.linearize(draw, jnp.zeros(len(elements)))  # root rootᵀ = P⁻¹
            return root(*jax.linear_transpose(root, jnp.zeros(len(elements)))(right))

        def workings(noise: jax.Array) -> tuple:
            pairs = [(stage.rows, stage.pivots) for stage in stages]
            return *zip(*pairs, strict=True), _elimination.draw(stages, noise), constant

        log_determinant = partial(_elimination.log_determinant, stages)
        return Factor(log_determinant, lambda: constant + peak, solve, draw, workings)

    # A small block is bound by memory, and not by its operations.
    work = sum(rows.values.size * max(10 * rows.values.shape[0], 1000) for rows in nodes)

    def examine(workings: tuple) -> Pivots:
        return Pivots(blocks, *workings)

    return Solver(*_names(group), elements >= 0, work, factorise, examine, pivots=elements)


def _names(group: np.ndarray) -> tuple[str, str]:
    border, *sizes = np.bincount(group + 1)
    if not sizes:
        return "dense", f"one dense block of size {border:,}"
    shared = f", and {border:,} shared effect{'s' * int(border > 1)}" if border else ""
    return "grouped", f"{len(sizes):,} independent groups of at most {max(sizes):,}{shared}"
