"""A model's x and y: flattened for the kernels, and named for the result."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._model import Model, PyTree

Shapes = dict[str, jax.ShapeDtypeStruct]

EXTRA_GROUPS = ("log_likelihood", "posterior_predictive", "sample_stats")
BY_GROUPS = "log_likelihood by groups"  # among the groups asked for, in place of the pointwise one
GROUPS_ERROR = "log_likelihood_error"


class Layout(NamedTuple):
    """Pytrees of shapes for one draw, and the variables that it becomes."""

    x: PyTree
    y: PyTree
    x_variables: Shapes
    y_variables: Shapes
    groups: tuple[str, ...]  # of the result, that `x_variables` go to


def as_rows(draws: np.ndarray) -> np.ndarray:
    """[chain, draw, ...] -> [chain * draws + draw, ...]."""
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def size(like: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(like))


def nbytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def flatten(tree: PyTree) -> jax.Array:
    parts = [jnp.ravel(jnp.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0)


def flatten_on_host(tree: PyTree, lead: tuple[int, ...] = ()) -> np.ndarray:
    """`flatten` in NumPy, for leaves that all begin with the axes `lead`."""
    leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(tree)]
    parts = [leaf.reshape(*lead, math.prod(leaf.shape[len(lead) :])) for leaf in leaves]
    return np.concatenate([np.zeros((*lead, 0)), *parts], axis=-1)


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


def coordinate_names(like: PyTree) -> np.ndarray:
    """The variable that each coordinate of a flat y belongs to."""
    sizes = {name: math.prod(leaf.shape) for name, leaf in named("y", like).items()}
    return np.repeat(list(sizes), list(sizes.values()))


def x_variables(
    model: Model, groups: Collection[str], key: Any, x: PyTree, y: PyTree
) -> dict[str, Any]:
    """What a draw of x adds to these groups of the result. See `in_group` for the names."""
    readout, observations = model._readout.conditional, model._labels.observations
    found = {}
    if "posterior" in groups:
        found = named("x", x if readout is None else readout(x, y))
        if (imputed := model._readout.imputed) is not None:
            found |= imputed(jax.random.fold_in(key, 2**31), x, y)
    if observations is None:
        return found
    extra = {}
    if "log_likelihood" in groups:
        extra["log_likelihood"] = observations.log_likelihood(x, y)
    if BY_GROUPS in groups:
        values, error = (likelihood := observations.groups()).function(x, y)
        extra = {"log_likelihood": {likelihood.name: values}, "sample_stats": {GROUPS_ERROR: error}}
    if "posterior_predictive" in groups:
        extra["posterior_predictive"] = observations.predict(key, x, y)
    return found | {f"{g}:{name}": one for g in extra for name, one in extra[g].items()}


def in_group(group: str, variables: Mapping[str, Any]) -> dict[str, Any]:
    """Outside the posterior, a variable travels under the name `GROUP:NAME`."""
    prefixes = tuple(f"{other}:" for other in EXTRA_GROUPS)
    if group == "posterior":
        return {name: value for name, value in variables.items() if not name.startswith(prefixes)}
    chosen = (name for name in variables if name.startswith(f"{group}:"))
    return {name.partition(":")[2]: variables[name] for name in chosen}


def y_variables(model: Model, y: PyTree) -> dict[str, Any]:
    readout = model._readout.marginal
    return named("y", y if readout is None else readout(y))


def check_names(names: list[str]) -> None:
    names = [name.replace("/", ".") for name in names]  # as they are under ArviZ 1
    for name in names:
        if name in ("chain", "draw"):
            raise ValueError(f"`{name}` names an axis of the result. Rename that variable.")
        if names.count(name) > 1:
            raise ValueError(f"Two variables would be called `{name}`. Rename one of them.")
