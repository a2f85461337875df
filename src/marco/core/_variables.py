"""A model's x and y: flattened for the kernels, and named for the result."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._model import Model, PyTree

Shapes = dict[str, jax.ShapeDtypeStruct]


class Layout(NamedTuple):
    """Pytrees of shapes for one draw, and the variables that it becomes."""

    x: PyTree
    y: PyTree
    x_variables: Shapes
    y_variables: Shapes
    holds_wide_data: bool  # whether our traces would spoil 32-bit ones


def size(like: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(like))


def nbytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def flatten(tree: PyTree) -> jax.Array:
    parts = [jnp.ravel(jnp.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def unflatten(like: PyTree, flat: Any) -> PyTree:
    """The inverse of `flatten` on the last axis, for JAX and NumPy arrays alike."""
    leaves, structure = jax.tree.flatten(like)
    edges = np.cumsum([0, *(math.prod(leaf.shape) for leaf in leaves)])
    parts = [
        flat[..., start:end].reshape(flat.shape[:-1] + leaf.shape)
        for leaf, start, end in zip(leaves, edges, edges[1:], strict=False)
    ]
    return jax.tree.unflatten(structure, parts)


def named(root: str, tree: PyTree) -> dict[str, Any]:
    """A dict's keys name its leaves; other containers give `x.0`, `x.field` and so on."""
    prefix = [] if isinstance(tree, dict) else [root]
    pairs = [
        (".".join(prefix + [jax.tree_util.keystr((key,), simple=True) for key in path]), leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]
    check_names([name for name, _ in pairs])
    return dict(pairs)


def x_variables(model: Model, x: PyTree, y: PyTree) -> dict[str, Any]:
    readout = model._readout.conditional
    return named("x", x if readout is None else readout(x, y))


def y_variables(model: Model, y: PyTree) -> dict[str, Any]:
    readout = model._readout.marginal
    return named("y", y if readout is None else readout(y))


def check_names(names: list[str]) -> None:
    names = [name.replace("/", ".") for name in names]  # as they are under ArviZ 1
    for name in names:
        if name in ("chain", "draw"):
            raise ValueError(f"`{name}` names an axis of the result. Rename that key of x or y.")
        if names.count(name) > 1:
            raise ValueError(f"Two variables would be called `{name}`. Rename one key of x or y.")
