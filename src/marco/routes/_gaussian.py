"""The Gaussian route: the `Model` around a derivation."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from marco.core._model import Labels, Model, PyTree, Readout
from marco.core._variables import flatten_on_host
from marco.kernels._density import COSTLY, TracedDensity
from marco.methods._cheaper import marginal_costs
from marco.methods._job import Derived, Factored, Strategy
from marco.routes._derivation import Derivation
from marco.routes._properness import Checks
from marco.runtime._precision import density_in_double, in_double
from marco.runtime._random import normal
from marco.runtime._runtime import working

# A fit by differences takes about a thousand values for each dimension of y. Up to this much work
# in all dimensions together, that is quicker than compiling a gradient.
_DIFFERENCES_WORK, _DIFFERENCES_DIM = 1e9, 16
_GRADIENT = 4  # its work, in factorisations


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
    by_differences = dim <= _DIFFERENCES_DIM and dim * solver.work <= _DIFFERENCES_WORK
    strategy = Strategy(
        partial(TracedDensity, cost=solver.work, by_differences=by_differences),
        checks.at_draws,
        costs=marginal_costs(
            dim, solver.work * (2 * dim if solver.restore else _GRADIENT), gradient_work
        ),
    )
    if solver.restore:
        density = partial(TracedDensity, cost=max(solver.work, COSTLY), gradient="differences")
        strategy = strategy._replace(density=density, factored=Factored(factorise, draw))
    attrs = {**labels.attrs, "route": "gaussian", "solver": solver.name}
    return Model(
        Derived(log_marginal, strategy),
        Derived(sample_conditional, strategy),
        init,
        log_joint=lambda x, y: joint(x_leaves(x), y_leaves(y)),
        _readout=readout,
        _labels=labels._replace(summary="\n".join(lines), attrs=attrs),
    )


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
