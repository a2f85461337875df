"""NumPy functions inside JAX programs, and derivatives for what JAX cannot see into."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.flatten_util import ravel_pytree

from marco.core._model import PyTree
from marco.runtime._runtime import default_device

STEP = 2.0**-13


def on_host(function: Callable[..., PyTree], like: PyTree) -> Callable[..., PyTree]:
    """`function`, which must not change its arguments, with results shaped `like` this."""

    def results(*arguments: PyTree) -> PyTree:
        with np.errstate(all="ignore"):
            return function(*jax.tree.map(np.asarray, arguments))

    def in_place(context: Any, buffers: PyTree, *arguments: PyTree) -> None:
        found = jax.tree.leaves(results(*arguments))
        for buffer, value in zip(jax.tree.leaves(buffers), found, strict=True):
            np.asarray(buffer)[...] = value

    def copied(*arguments: PyTree) -> PyTree:
        found = results(*arguments)
        return jax.tree.map(lambda a, b: np.full(a.shape, b, a.dtype), like, found)

    def call(*arguments: PyTree) -> PyTree:
        # On a CPU, `pure_callback` copies its arguments on threads that may all be waiting for it.
        if default_device().platform == "cpu":
            return buffer_callback(in_place, like, vmap_method="sequential")(*arguments)
        return jax.pure_callback(copied, like, *arguments, vmap_method="sequential")

    return call


def recycle_large_buffers() -> None:
    """glibc hands freed memory back to the system, and faults it in again at the next call,
    until it has seen one block of about this size come and go."""
    np.empty(2**25 - 2**16, np.uint8)


def with_differences(function: Callable[[PyTree], jax.Array]) -> Callable[[PyTree], jax.Array]:
    """A scalar function whose gradient is by central differences, at two values a coordinate."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(arguments: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        flat, unravel = ravel_pytree(arguments[0])

        def value(number: jax.Array) -> jax.Array:
            """The point itself, and then a step up and a step down in each coordinate."""
            moved = jnp.arange(flat.size) == (number - 1) // 2
            return wrapped(unravel(flat + moved * jnp.where(number % 2, STEP, -STEP)))

        values = jax.lax.map(value, jnp.arange(2 * flat.size + 1))
        gradient = (values[1::2] - values[2::2]) / (2 * STEP)
        return values[0], gradient @ ravel_pytree(tangents[0])[0]

    return wrapped
