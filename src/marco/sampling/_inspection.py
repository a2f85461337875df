"""Refuses a model that cannot be sampled, from its traces alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._model import DerivedInit, Model, PyTree
from marco.core._variables import Layout, check_names, named, x_variables, y_variables
from marco.methods._job import Derived, strategy_of
from marco.runtime._constants import own_constants
from marco.runtime._runtime import Runtime, working
from marco.runtime._traces import fingerprint, make_jaxpr


@contextmanager
def inspected(
    model: Model, runtime: Runtime, groups: tuple[str, ...], with_joint: bool = False
) -> Iterator[Layout]:
    """The setting for all work on a model. `groups` are the parts of the result that need x."""
    if not isinstance(model, Model):
        raise TypeError(
            f"`model` is a {type(model).__name__}. Build one with `marco.Model`, or pass yours "
            "through `marco.from_numpyro`, `from_pymc`, `from_bambi`, `from_operator` or "
            "`from_joint` first."
        )
    with own_constants(), working():
        runtime.programs, runtime.optimises_all = model._programs, strategy_of(model).optimises_all
        with runtime.phase("compile"):
            key = ("layout", groups, with_joint) if _is_derived(model) else None
            layout = runtime.keep(key, lambda: _inspect(model, groups, with_joint))
        yield layout
        runtime.finish_compiling()


def _is_derived(model: Model) -> bool:
    """Whether every function has its own copy of the data, and so cannot change."""
    functions = model.log_marginal, model.sample_conditional, model.init, model.log_surrogate
    return all(isinstance(function, Derived | DerivedInit | None) for function in functions)


def _inspect(model: Model, groups: tuple[str, ...], with_joint: bool) -> Layout:
    """Trace the model's functions without running them, and refuse what cannot be sampled."""
    with_x = bool(groups) or with_joint or strategy_of(model).costs is not None
    key = jax.eval_shape(lambda: jax.random.key(0))

    def trace(name: str, *arguments: Any) -> PyTree:
        jaxpr, shapes = _trace(name, getattr(model, name), *arguments)
        if not _is_derived(model):
            _forget_if_changed(model, name, fingerprint(jaxpr))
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
    if (x_like := strategy_of(model).x_like) is not None:
        x = x_like
    else:
        _check_scalar("log_marginal", trace("log_marginal", y))
        x = trace("sample_conditional", key, y) if with_x else {}
        if with_x and not jax.tree.leaves(x):
            raise ValueError(
                "`sample_conditional` returns no array. Return the draw of x, or pass "
                "`conditional=False` to sample y alone."
            )
    if model.log_surrogate is not None:
        _check_scalar("log_surrogate", trace("log_surrogate", y))
    if with_joint:
        _check_joint(model, x)
        _check_scalar("log_joint", trace("log_joint", as_float64(x), y))
    layout = Layout(
        x,
        y,
        jax.eval_shape(partial(x_variables, model, groups), key, x, y),
        jax.eval_shape(partial(y_variables, model), y),
        groups,
    )
    check_names([*layout.x_variables, *layout.y_variables])
    return layout


def _forget_if_changed(model: Model, name: str, digest: bytes) -> None:
    """A user's function may read data that they have changed since the last run."""
    known = model._programs.setdefault("fingerprints", {})
    if known.setdefault(name, digest) != digest:
        model._programs.clear()
        model._programs["fingerprints"] = known | {name: digest}


def as_float64(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, np.float64), like)


def _trace(name: str, function: Callable[..., Any], *arguments: Any) -> tuple[Any, PyTree]:
    try:
        return make_jaxpr(function, *arguments)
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
            'method="joint" needs the joint density, and this model has none. Leave `method` '
            "out, or pass `log_joint` to a `marco.Model` of your own."
        )
    for name, leaf in named("x", x).items():
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise ValueError(
                f'method="joint" moves x through real numbers, but `{name}` is {leaf.dtype}. '
                'Use method="marco", which takes any x.'
            )
