"""The front end for a JAX log density."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._arguments import check_functions
from marco.core._model import Labels, Model, PyTree, Readout
from marco.frontends._selection import sized
from marco.routes._derivation import Derivation
from marco.routes.gaussian._route import build_model
from marco.runtime._recipe import Recipe
from marco.runtime._runtime import working
from marco.runtime._traces import constants_of, trace_wide
from marco.tracing._indices import Watcher, check_indices
from marco.tracing._interpreter import arguments_of


def from_joint(
    log_joint: Callable[[PyTree, PyTree], Any],
    x_like: PyTree,
    init: Callable[[jax.Array], PyTree],
) -> Model:
    """Derive the exact marginal and conditional of a log density that is quadratic in x.

    x stands for the latent variables, and y for the hyperparameters.

    Args:
        log_joint: (x, y) -> log p(x, y), up to a constant, for unconstrained real x and y. Keep
            every term that depends on y, such as the log of a scale.
        x_like: A pytree of real arrays with x's shapes. The values are not used.
        init: key -> a starting y, a pytree of real arrays.

    Raises:
        ValueError: If the density cannot be proved quadratic in x, its conditional is improper,
            or x is too large for every solver.
    """
    check_functions(log_joint=log_joint, init=init)
    recipe = Recipe(partial(from_joint, log_joint, x_like, init))
    x_shapes = _real_shapes("x", x_like, "Pass `x_like` as arrays, such as `jnp.zeros(shape)`.")
    if not sum(map(math.prod, x_shapes.values())):
        raise ValueError("`x_like` has no elements, so there is nothing to marginalise.")
    with working():
        starts = _starts(init)
        y_like = jax.tree.map(lambda leaf: leaf[0], starts)
        y_shapes = _real_shapes("y", y_like, "`init` must return floats: y cannot be discrete.")
        trace, result = trace_wide(log_joint, x_like, y_like)
        if getattr(result, "shape", None) != () or jnp.iscomplexobj(result):
            raise ValueError(f"`log_joint` must return one real number, and returns {result}.")
        _check_indices(trace, x_shapes, y_shapes, y_like)
        derivation = Derivation(trace, x_shapes, ["`log_joint`"], perturbs=True)
    lines = [
        "MarCo model, from a joint density",
        f"  marginalised: {sized(x_shapes)}",
        f"  sampled: {sized(y_shapes)}",
    ]
    labels = Labels("\n".join(lines))
    model = build_model(derivation, x_like, init, starts, _show, Readout(), labels)
    return recipe.attached(model, constants_of(trace))


def _check_indices(trace: Any, x_shapes: dict, y_shapes: dict, y: PyTree) -> None:
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=shape) for name, shape in x_shapes.items()}
    leaves = zip(y_shapes, jax.tree.leaves(y), strict=True)
    point |= {name + " " * (name in point): np.asarray(leaf, float) for name, leaf in leaves}
    watcher, arguments = Watcher(), arguments_of(trace)
    check_indices(watcher, trace, list(watcher.run(trace, arguments)), 1, point, arguments)  # type: ignore[arg-type]


def _starts(init: Callable[[jax.Array], PyTree]) -> PyTree:
    draws = [init(jax.random.key(seed)) for seed in range(4)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *draws)


def _real_shapes(whole: str, tree: PyTree, cure: str) -> dict[str, tuple[int, ...]]:
    shapes = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = _name(whole, path)
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        if not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(f"{name!r} has the type {dtype}, and must be real. {cure}")
        shapes[name] = np.shape(leaf)
    return shapes


def _name(whole: str, path: tuple) -> str:
    if len(path) == 1 and isinstance(getattr(path[0], "key", None), str):
        return path[0].key
    return whole + jax.tree_util.keystr(path).replace("'", "")


def _show(y: PyTree) -> str:
    return ", ".join(f"{_name('y', p)} = {leaf}" for p, leaf in jax.tree.leaves_with_path(y))
