"""The Gaussian route: the `Model` around a derivation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from marco.core._model import Model, PyTree, Readout
from marco.routes._derivation import Derivation
from marco.routes._properness import Checks
from marco.runtime._precision import density_in_double, in_double
from marco.runtime._random import normal
from marco.runtime._runtime import working


def build_model(
    derivation: Derivation,
    x_like: PyTree,
    init: Callable[[jax.Array], PyTree],
    starts: PyTree,
    show: Callable[[PyTree], str],
    readout: Readout,
) -> Model:
    """Check the derivation and wrap it.

    Args:
        derivation: The algebra.
        x_like: Gives x's tree structure.
        init: key -> y.
        starts: A few starting values of y, stacked along a first axis.
        show: y -> text, for errors.
        readout: All but its `verify`.
    """
    x_tree, y_tree = jax.tree.structure(x_like), jax.tree.structure(starts)
    y_shapes = [leaf.shape[1:] for leaf in jax.tree.leaves(starts)]
    checks = Checks(derivation, y_shapes, lambda leaves: show(jax.tree.unflatten(y_tree, leaves)))
    with working():
        checks.at_starts(_as_rows(starts))

    def x_leaves(x: PyTree) -> list[jax.Array]:
        return _leaves("x", x, x_tree, list(derivation.x_shapes.values()))

    def y_leaves(y: PyTree) -> list[jax.Array]:
        return _leaves("y", y, y_tree, y_shapes)

    marginal = density_in_double(derivation.log_marginal)
    joint = density_in_double(derivation.log_joint)
    conditional = in_double(derivation.conditional)

    def sample_conditional(key: jax.Array, y: PyTree) -> PyTree:
        noise = normal(key, derivation.solver.live.size)
        return jax.tree.unflatten(x_tree, conditional(noise, y_leaves(y)))

    return Model(
        log_marginal=lambda y: marginal(y_leaves(y)),
        sample_conditional=sample_conditional,
        init=init,
        log_joint=lambda x, y: joint(x_leaves(x), y_leaves(y)),
        _readout=readout._replace(verify=lambda ys: checks.at_draws(_as_rows(ys))),
    )


def _leaves(name: str, value: PyTree, tree: Any, shapes: list) -> list[Any]:
    leaves = [
        leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, np.float64)
        for leaf in tree.flatten_up_to(value)
    ]
    found = [leaf.shape for leaf in leaves]
    if found != shapes:
        raise ValueError(f"The arrays of {name} must have the shapes {shapes}, and have {found}.")
    return leaves


def _as_rows(stacked: PyTree) -> np.ndarray:
    leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(stacked)]
    columns = [leaf.reshape(len(leaf), leaf[:1].size) for leaf in leaves]
    return np.concatenate(columns, axis=1) if columns else np.zeros((1, 0))
