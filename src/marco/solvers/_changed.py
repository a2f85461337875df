"""A solver for a form in other variables than x, made to take and give x itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.solvers._interface import Factor, Solver
from marco.symbolic._form import Form
from marco.symbolic._graph import program
from marco.symbolic._polynomial import collect


def in_terms_of_x(form: Form, solver: Solver) -> Solver:
    if form.change is None:
        return solver
    x, atoms = form.change.x, form.atoms
    linear = x.keep(x.variable > 0)
    count, element, source = len(linear.atom), linear.element, linear.variable - 1
    slopes = collect(count, np.arange(count), 0, linear.atom, linear.coefficient)
    nodes = (
        atoms.node(slopes, (count,)),
        atoms.node(x.keep(x.variable == 0), (x.size,)),
        atoms.node(form.change.log_jacobian, ()),
    )
    numbers = program(form.y, nodes)

    def changed(factor: Factor, y: tuple) -> Factor:
        slopes, offset, log_jacobian = numbers(*y)

        def to_x(u: jax.Array) -> jax.Array:
            return jnp.zeros(x.size).at[element].add(slopes * u[source], indices_are_sorted=True)

        def solve(right: jax.Array) -> jax.Array:
            return to_x(factor.solve(*jax.linear_transpose(to_x, offset)(jnp.asarray(right))))

        return factor._replace(
            log_determinant=lambda: factor.log_determinant() - 2 * log_jacobian,
            solve=solve,
            draw=lambda noise: to_x(factor.draw(noise)) + offset,
        )

    def restore(state: Any, *y: jax.Array) -> Factor:
        assert solver.restore is not None
        return changed(solver.restore(state, *y), y)

    def factorise(*y: jax.Array) -> Factor:
        return changed(solver.factorise(*y), y)

    def tangent(state: Any, *y: jax.Array) -> jax.Array:
        assert solver.tangent is not None
        return solver.tangent(state, *y) + numbers(*y)[2]

    return solver._replace(
        factorise=factorise,
        restore=restore if solver.restore else None,
        tangent=tangent if solver.tangent else None,
        pivots=None,
        perturbation=None,
    )
