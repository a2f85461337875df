"""NumPy functions inside JAX programs, and derivatives for what JAX cannot see into."""

import weakref
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from marco.core._model import PyTree
from marco.runtime._threads import default_device

STEP = 2.0**-13
_SMALL_COPY = 2**16  # bytes that XLA copies at once, on the thread that asks


def on_host(function: Callable[..., PyTree], like: PyTree) -> Callable[..., PyTree]:
    """`function`, which must not change its arguments, with results shaped `like` this."""

    def results(*arguments: PyTree) -> PyTree:
        with np.errstate(all="ignore"):
            return function(*jax.tree.map(np.asarray, arguments))

    def in_place(context: Any, buffers: PyTree, *arguments: PyTree) -> None:
        found = jax.tree.leaves(results(*arguments))
        for buffer, value in zip(jax.tree.leaves(buffers), found, strict=True):
            np.asarray(buffer)[...] = value

    def call(*arguments: PyTree) -> PyTree:
        if default_device().platform == "cpu" and (buffer_callback := _buffer_callback()):
            return buffer_callback(in_place, like, vmap_method="sequential")(*arguments)
        return _as_bytes(results, like, arguments)

    return call


class HostCallback:
    """A trace's callback, which a program finds by an address among its data.

    So the program holds no function of one model's, and can serve another.
    """

    _living: ClassVar[Any] = weakref.WeakValueDictionary()

    def __init__(self, params: dict[str, Any]) -> None:
        self._callback, self._trees = params["callback"], (params["in_tree"], params["out_tree"])
        self.address = np.array(id(self), np.uint64)
        self._living[id(self)] = self

    @staticmethod
    def suits(params: dict[str, Any]) -> bool:
        """Whether it is called as `on_host` calls."""
        is_plain = not (params["has_side_effect"] or params["input_output_aliases"])
        return is_plain and params["vmap_method"] == "sequential"

    @staticmethod
    def call(bodies: list, operands: list, like: tuple) -> list[jax.Array]:
        """The first operand is the address."""
        buffer_callback: Any = _buffer_callback()
        return buffer_callback(HostCallback._pass_on, list(like), vmap_method="sequential")(
            *operands
        )

    @staticmethod
    def _pass_on(context: Any, buffers: list, address: Any, *leaves: Any) -> None:
        callback = HostCallback._living[int(np.asarray(address))]
        (arguments, options), results = map(jax.tree.unflatten, callback._trees, (leaves, buffers))
        callback._callback(context, results, *arguments, **options)


def _buffer_callback() -> Callable[..., Any] | None:
    """It copies nothing, but is experimental."""
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        return None
    return buffer_callback


def _as_bytes(function: Callable[..., PyTree], like: PyTree, arguments: tuple) -> PyTree:
    """By `pure_callback`, which would round doubles on a thread that has 64-bit off.

    On a CPU it copies a large argument on threads that may all be waiting for that callback.
    """
    arguments = jax.tree.map(jnp.asarray, arguments)
    given = jax.eval_shape(lambda: arguments)
    piece = _SMALL_COPY if default_device().platform == "cpu" else 2**62

    def pack(array: jax.Array) -> list[jax.Array]:
        flat = array.ravel().view(np.uint8)
        return jnp.split(flat, list(range(piece, len(flat), piece)))

    def unpack(shaped: Any, flat: Any) -> Any:
        return flat.view(shaped.dtype).reshape(shaped.shape)

    def copied(packed: PyTree) -> PyTree:
        found = function(*jax.tree.map(lambda a, b: unpack(a, np.concatenate(b)), given, packed))
        return jax.tree.map(
            lambda a, b: np.full(a.shape, b, a.dtype).ravel().view("u1"), like, found
        )

    @jax.custom_jvp
    def call(arguments: tuple) -> PyTree:
        sizes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((a.size * a.dtype.itemsize,), "u1"), like
        )
        found = jax.pure_callback(
            copied, sizes, jax.tree.map(pack, arguments), vmap_method="sequential"
        )
        return jax.tree.map(unpack, like, found)

    @call.defjvp
    def _(primals: tuple, tangents: tuple) -> NoReturn:  # that of bytes would be zero
        raise ValueError(
            "A function that runs outside JAX has no derivative, and the sparse solver is one. "
            "Take differences of it instead."
        )

    return call(arguments)


def recycle_large_buffers() -> None:
    """glibc hands freed memory back to the system, and faults it in again at the next call,
    until it has seen one block of about this size come and go."""
    np.empty(2**25 - 2**16, np.uint8)


def with_differences(
    function: Callable[[PyTree], jax.Array],
    exact: Callable[[PyTree], tuple[jax.Array, PyTree]] | None = None,
) -> Callable[[PyTree], jax.Array]:
    """A scalar function whose gradient is by central differences, at two values a coordinate.

    `exact` gives the value and the gradient, and is believed unless only that is not finite.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(arguments: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        flat, unravel = ravel_pytree(arguments[0])

        def value(number: jax.Array) -> jax.Array:
            """The point itself, and then a step up and a step down in each coordinate."""
            moved = jnp.arange(flat.size) == (number - 1) // 2
            return wrapped(unravel(flat + moved * jnp.where(number % 2, STEP, -STEP)))

        def differences() -> tuple[jax.Array, jax.Array]:
            values = jax.lax.map(value, jnp.arange(2 * flat.size + 1))
            return values[0], (values[1::2] - values[2::2]) / (2 * STEP)

        if exact is None:
            here, gradient = differences()
        else:
            here, gradient = exact(arguments[0])
            found = here, ravel_pytree(gradient)[0]
            has_failed = jnp.isfinite(here) & ~jnp.isfinite(found[1]).all()
            here, gradient = jax.lax.cond(has_failed, differences, lambda: found)
        return here, gradient @ ravel_pytree(tangents[0])[0]

    return wrapped
