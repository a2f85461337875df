"""A `System` as a `Solver`: its factorisations and solves, called from JAX programs."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from marco.runtime._host import on_host, recycle_large_buffers
from marco.solvers._interface import Factor, Solver
from marco.solvers._perturbation import Perturbation
from marco.solvers.sparse import _inline
from marco.solvers.sparse._curvature import Curvature
from marco.solvers.sparse._gradient import Gradient
from marco.solvers.sparse._inverse import Inverse, solve_cost
from marco.solvers.sparse._system import State, System
from marco.symbolic._form import Form
from marco.symbolic._graph import program

# BLAS makes so many operations meanwhile, given that a y far out takes the slower way, by QR.
_SLOWNESS = 40


def sparse_solver(form: Form, system: System) -> Solver:
    recycle_large_buffers()
    nodes = form.atoms.take(system.rows.atoms), form.atoms.node(form.constant, ())
    inputs, size = program(form.y, nodes), system.rows.size
    like = jax.tree.map(_doubles, system.shapes, is_leaf=lambda shape: type(shape) is tuple)
    failure = jax.tree.map(lambda _: np.nan, like)
    numeric = on_host(lambda atoms: system.factorise(atoms) or failure, like)
    apply_root, whiten, solve = (
        on_host(function, _doubles((size,)))
        for function in (system.apply_root, system.whiten, system.solve)
    )
    inline = _inline.Inline(system, numeric) if _inline.suits(system) else None
    if inline is not None:
        methods = inline.factorise, inline.apply_root, inline.whiten, inline.solve
        numeric, apply_root, whiten, solve = (
            jax.jit(sequential_vmap(method)) for method in methods
        )

    def restore(state: State, *y: jax.Array) -> Factor:
        root = inline.prepare(state.root) if inline else state.root

        def linear(function: Callable, transpose: Callable, vector: jax.Array) -> jax.Array:
            # The first argument would serve only a derivative by y, which `numeric` refuses.
            return jax.lax.custom_linear_solve(
                lambda x: x,
                jnp.asarray(vector, np.float64),
                lambda _, x: function(root, x),
                lambda _, x: transpose(root, x),
            )

        def draw(noise: jax.Array) -> jax.Array:
            return state.mean + linear(apply_root, whiten, noise)

        return Factor(
            lambda: jnp.asarray(state.log_determinant),
            lambda: inputs(*y)[1] - state.lowest / 2,
            partial(linear, solve, solve),
            draw,
            lambda noise: (*inputs(*y), draw(noise), state.loss, state.health),
            state,
        )

    def factorise(*y: jax.Array) -> Factor:
        return restore(numeric(inputs(*y)[0]), *y)

    work = _SLOWNESS * (system.engine.work + 300 * size + 50 * system.rows.sums.nnz)
    long = np.count_nonzero(system.rows.long)
    structure = system.engine.structure + f", with a correction of rank {long}" * bool(long)

    def examine(workings: tuple) -> Curvature:
        return Curvature(system, *workings)

    gradient = Gradient(system)
    by_atoms = on_host(gradient, _doubles(system.rows.atoms.shape))

    def tangent(state: State, *y: jax.Array) -> jax.Array:
        atoms, constant = inputs(*y)
        return constant + by_atoms(*jax.lax.stop_gradient((state, atoms))) @ atoms

    def invert(atoms: np.ndarray) -> tuple[Inverse, np.ndarray] | None:
        state = system.factorise(atoms)
        is_accurate = state is not None and state.loss <= system.harmless_loss
        return (Inverse(system, state.root), state.mean) if state and is_accurate else None

    @cache
    def perturbation() -> Perturbation:
        costs = work / _SLOWNESS, solve_cost(system.triangle)
        return Perturbation(system.rows, lambda *y: inputs(*y)[0], invert, costs)

    return Solver(
        "sparse",
        structure,
        np.ones(size, bool),
        work,
        factorise,
        examine,
        restore,
        outside_jax=True,
        tangent=tangent if gradient.affordable else None,
        perturbation=None if inline else perturbation,
    )


def _doubles(shape: tuple[int, ...]) -> Any:
    return jax.ShapeDtypeStruct(shape, np.float64)
