"""Refuses a model that cannot be sampled, from its traces alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._model import Model, PyTree
from marco.core._variables import Layout, check_names, named, x_variables, y_variables
from marco.runtime._traces import WIDE, holds_data, trace_unspoilt


def inspect(model: Model, *, with_x: bool, with_joint: bool) -> Layout:
    """Trace the model's functions without running them, and refuse what cannot be sampled."""
    key = jax.eval_shape(lambda: jax.random.key(0))
    jaxprs = []

    def trace(name: str, *arguments: Any) -> PyTree:
        jaxpr, shapes = _trace(name, getattr(model, name), *arguments)
        jaxprs.append(jaxpr)
        return shapes

    start = trace("init", key)
    for name, leaf in named("y", start).items():
        python_number = leaf.weak_type and leaf.dtype.kind == "i"
        if not (jnp.issubdtype(leaf.dtype, jnp.floating) or python_number):
            raise TypeError(
                f"`init` gives `{name}` the type {leaf.dtype}, but the kernels move y through "
                "real numbers. Return floats, and put discrete variables in x."
            )
    y = as_float64(start)
    _check_scalar("log_marginal", trace("log_marginal", y))
    x = trace("sample_conditional", key, y) if with_x else {}
    if with_x and not jax.tree.leaves(x):
        raise ValueError(
            "`sample_conditional` returns no array. Return the draw of x, or pass "
            "`conditional=False` to sample y alone."
        )
    if with_joint:
        _check_joint(model, x)
        _check_scalar("log_joint", trace("log_joint", as_float64(x), y))
    layout = Layout(
        x,
        y,
        jax.eval_shape(partial(x_variables, model), x, y) if with_x else {},
        jax.eval_shape(partial(y_variables, model), y),
        any(holds_data(jaxpr, WIDE) for jaxpr in jaxprs),
    )
    check_names([*layout.x_variables, *layout.y_variables])
    return layout


def as_float64(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, np.float64), like)


def _trace(name: str, function: Callable[..., Any], *arguments: Any) -> tuple[Any, PyTree]:
    try:
        return trace_unspoilt(function, *arguments)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"JAX cannot trace `{name}`: it passes an argument to NumPy, or branches on its value "
            "in Python. Use `jax.numpy`, `jax.random` and `jnp.where` there."
        ) from error


def _check_scalar(name: str, value: PyTree) -> None:
    if getattr(value, "shape", None) != ():
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(
            f"`{name}` must return a scalar, but returns {found}. Sum the log-density's terms, "
            "for instance with `jnp.sum`."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"`{name}` must return a real scalar, but returns {value.dtype}.")


def _check_joint(model: Model, x: PyTree) -> None:
    if model.log_joint is None:
        raise ValueError(
            'method="joint" needs the joint density, and this model has none. Pass `log_joint` '
            'to `marco.Model`, or use method="marco".'
        )
    for name, leaf in named("x", x).items():
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise ValueError(
                f'method="joint" moves x through real numbers, but `{name}` is {leaf.dtype}. '
                'Use method="marco", which takes any x.'
            )
