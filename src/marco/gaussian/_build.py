"""What the two doors share: tracing in double precision, and the `Model` around a derivation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco._model import Model, PyTree, Readout
from marco.gaussian._checks import Checks
from marco.gaussian._derive import Derivation


def trace_wide(function: Callable[..., Any], *like: PyTree) -> tuple[Any, PyTree]:
    """The jaxpr of a function of real arrays shaped like these, and the shapes of its results."""

    def attempt(dtype: Any) -> tuple[Any, PyTree]:
        with jax.enable_x64(dtype == np.float64):
            arguments = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), dtype), like)
            return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)

    try:
        return attempt(np.float64)
    except TypeError as error:
        # Code written for float32, such as a loop that starts from float32 data, may not accept
        # float64. Its trace is run in double precision all the same.
        try:
            return attempt(np.float32)
        except TypeError:
            raise error from None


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
    checks = Checks(derivation, y_shapes, lambda leaves: show(y_tree.unflatten(leaves)))
    checks.at_starts(_as_rows(starts))

    def x_leaves(x: PyTree) -> list[jax.Array]:
        return _leaves("x", x, x_tree, list(derivation.x_shapes.values()))

    def y_leaves(y: PyTree) -> list[jax.Array]:
        return _leaves("y", y, y_tree, y_shapes)

    # Under `jit`, each is traced once however many kernels use it.
    marginal = jax.jit(derivation.log_marginal)
    conditional = jax.jit(derivation.sample_conditional)
    joint = jax.jit(derivation.log_joint)
    return Model(
        log_marginal=_in_double(lambda y: marginal(y_leaves(y))),
        sample_conditional=_in_double(
            lambda key, y: x_tree.unflatten(conditional(key, y_leaves(y)))
        ),
        init=init,
        log_joint=_in_double(lambda x, y: joint(x_leaves(x), y_leaves(y))),
        _readout=readout._replace(verify=lambda ys: checks.at_draws(_as_rows(ys))),
    )


def _in_double(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    def wrapped(*arguments: PyTree) -> PyTree:
        wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        with jax.enable_x64(True):
            results = function(*arguments)
            # A caller's own 32-bit loop could not carry a 64-bit value.
            return jax.tree.map(
                lambda a: (
                    a.astype(np.float32) if isinstance(a, jax.core.Tracer) and not wide else a
                ),
                results,
            )

    return wrapped


def _leaves(name: str, value: PyTree, tree: Any, shapes: list) -> list[jax.Array]:
    leaves = [jnp.asarray(leaf, jnp.float64) for leaf in tree.flatten_up_to(value)]
    found = [leaf.shape for leaf in leaves]
    if found != shapes:
        raise ValueError(f"The arrays of {name} must have the shapes {shapes}, and have {found}.")
    return leaves


def _as_rows(stacked: PyTree) -> np.ndarray:
    leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(stacked)]
    columns = [leaf.reshape(len(leaf), leaf[:1].size) for leaf in leaves]
    return np.concatenate(columns, axis=1) if columns else np.zeros((1, 0))
