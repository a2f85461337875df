"""Runs derived functions in double precision, even inside a caller's 32-bit transformations.

With 64-bit off, JAX would redo a 64-bit trace in 32 bits when it batches or differentiates it. So
such a caller gets a function of float32 arrays that brings its own rules for both.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from marco.core._model import PyTree

Function = Callable[..., PyTree]


def in_double(function: Function, for_32_bit: Function | None = None) -> Function:
    compiled = jax.jit(function)  # traced once, however many kernels use it
    for_32_bit = for_32_bit or _sealed(function)

    def wrapped(*arguments: PyTree) -> PyTree:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
        if is_traced and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
            return for_32_bit(*_cast(arguments, np.float32))
        with jax.enable_x64(True):
            return compiled(*_cast(arguments, np.float64))

    return wrapped


def density_in_double(function: Function) -> Function:
    """`in_double`, for a scalar that can also be differentiated."""
    with_gradient = _sealed(jax.value_and_grad(lambda arguments: function(*arguments)))
    sealed = _sealed(function)
    differentiable = jax.custom_jvp(lambda *arguments: sealed(*arguments))

    @differentiable.defjvp
    def _(arguments: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        value, gradient = with_gradient(arguments)
        products = jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, tangents))
        return value, jnp.stack(products).sum()

    return in_double(function, differentiable)


def _sealed(function: Function) -> Function:
    @jax.jit
    def compiled(*arguments: PyTree) -> PyTree:
        with jax.enable_x64(True):
            return _cast(jax.jit(function)(*_cast(arguments, np.float64)), np.float32)

    sealed = custom_vmap(lambda *arguments: compiled(*arguments))

    @sealed.def_vmap
    def _(size: int, batched: list, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        results = _sealed(jax.vmap(function, axes))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return sealed


def _cast(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)
