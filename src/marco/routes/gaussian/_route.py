"""The Gaussian route: the `Model` around a derivation."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from marco.core._model import Labels, Model, PyTree, Readout
from marco.core._variables import flatten_on_host
from marco.kernels._density import COSTLY, Gradient, TracedDensity
from marco.methods._cheaper import marginal_costs
from marco.methods._job import Derived, Factored, Strategy
from marco.routes._derivation import Derivation
from marco.routes._properness import Checks
from marco.routes.gaussian._interpolated import STATEMENT, is_worthwhile, sampler_for
from marco.runtime._precision import density_in_double, in_double
from marco.runtime._random import normal
from marco.runtime._runtime import working
from marco.solvers._interface import Solver

# A fit by differences takes about a thousand values for each dimension of y. Up to this much work
# in all dimensions together, that is quicker than compiling a gradient.
_DIFFERENCES_WORK, _DIFFERENCES_DIM = 1e9, 16
_GRADIENT, _SPARSE_GRADIENT = 12, 4  # its work, in factorisations by JAX and by the sparse solver
_LONG_RUN = 10**6


def build_model(
    derivation: Derivation,
    x_like: PyTree,
    init: Callable[[jax.Array], PyTree],
    starts: PyTree,
    show: Callable[[PyTree], str],
    readout: Readout,
    labels: Labels,
    gradient_work: float = 0.0,
) -> Model:
    """Check the derivation and wrap it.

    Args:
        derivation: The algebra.
        x_like: Gives x's tree structure.
        init: key -> y.
        starts: A few starting values of y, stacked along a first axis.
        show: y -> text, for errors.
        readout: Between x and y and the user's variables.
        labels: What the front end says. Its summary gains the route's lines.
        gradient_work: See `Costs`.
    """
    x_tree, y_tree = jax.tree.structure(x_like), jax.tree.structure(starts)
    y_shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(starts)]

    def x_leaves(x: PyTree) -> list[jax.Array]:
        return checked_leaves("x", x, x_tree, list(derivation.x_shapes.values()))

    def y_leaves(y: PyTree) -> list[jax.Array]:
        return checked_leaves("y", y, y_tree, y_shapes)

    marginal = density_in_double(derivation.log_marginal)
    joint = density_in_double(derivation.log_joint)
    conditional = in_double(derivation.conditional)

    def sample_conditional(key: jax.Array, y: PyTree) -> PyTree:
        noise = normal(key, derivation.solver.live.size)
        return jax.tree.unflatten(x_tree, conditional(noise, y_leaves(y)))

    def log_marginal(y: PyTree) -> jax.Array:
        return marginal(y_leaves(y))

    def factorise(y: PyTree) -> tuple[jax.Array, PyTree]:
        factor = derivation.solver.factorise(*y_leaves(y))
        return derivation.log_integral(factor), factor.state

    def draw(key: jax.Array, y: PyTree, state: PyTree) -> PyTree:
        assert solver.restore is not None
        x = solver.restore(state, *y_leaves(y)).draw(normal(key, solver.live.size))
        return jax.tree.unflatten(x_tree, derivation.unpack(x))

    with working():
        checks = Checks(derivation, y_shapes, lambda y: show(jax.tree.unflatten(y_tree, y)))
        # While the checks compile, trace what `sample` is going to ask for.
        y_like = [jax.ShapeDtypeStruct(shape, np.float64) for shape in y_shapes]
        jax.eval_shape(marginal, y_like)
        jax.eval_shape(conditional, np.zeros(derivation.solver.live.size), y_like)
        checks.at_starts(stacked_rows(starts))

    solver, dim = derivation.solver, sum(map(math.prod, y_shapes))
    lines = [
        labels.summary,
        f"  structure: {solver.structure}",
        f"  route: gaussian, with the {solver.name} solver",
    ]
    strategy = _strategy(solver, dim, gradient_work)._replace(check=checks.at_draws)
    if solver.restore:
        strategy = strategy._replace(factored=Factored(factorise, draw))
    attrs = {**labels.attrs, "route": "gaussian", "solver": solver.name}

    def model(strategy: Strategy, *more: str) -> Model:
        return Model(
            Derived(log_marginal, strategy),
            Derived(sample_conditional, strategy),
            init,
            log_joint=lambda x, y: joint(x_leaves(x), y_leaves(y)),
            _readout=readout,
            _labels=labels._replace(summary="\n".join([*lines, *more]), attrs=attrs),
        )

    if solver.perturbation is None:
        return model(strategy)
    sampler = partial(sampler_for, derivation, cache(partial(model, strategy)))
    note = [f"  in a long run, {STATEMENT}"] * is_worthwhile(derivation, dim, _LONG_RUN)
    return model(strategy._replace(sampler=sampler), *note)


def _strategy(solver: Solver, dim: int, gradient_work: float) -> Strategy:
    gradient: Gradient = "exact"
    factorisations = _GRADIENT
    cost = max(solver.work, COSTLY) if solver.restore else solver.work
    is_quicker = solver.restore is not None or dim * solver.work <= _DIFFERENCES_WORK
    by_differences = dim <= _DIFFERENCES_DIM and is_quicker
    if solver.outside_jax:
        factorisations = _SPARSE_GRADIENT if solver.tangent else 2 * dim
        gradient = "exact" if solver.tangent and dim > _SPARSE_GRADIENT else "differences"
    density = partial(TracedDensity, cost=cost, by_differences=by_differences, gradient=gradient)
    costs = marginal_costs(dim, factorisations * solver.work, gradient_work)
    return Strategy(density, value_work=solver.work, costs=costs)


def checked_leaves(name: str, value: PyTree, tree: Any, shapes: list) -> list[Any]:
    leaves = [
        leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, np.float64)
        for leaf in tree.flatten_up_to(value)
    ]
    found = [leaf.shape for leaf in leaves]
    if found != shapes:
        raise ValueError(f"The arrays of {name} must have the shapes {shapes}, and have {found}.")
    return leaves


def stacked_rows(stacked: PyTree) -> np.ndarray:
    leaves = jax.tree.leaves(stacked)
    return flatten_on_host(leaves, (len(leaves[0]) if leaves else 1,))
