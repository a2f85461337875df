"""Traces of a user's functions: in double precision, whatever the rest of their session uses.

JAX (0.10 to 0.12) remembers a NumPy array in the precision that it was first traced in, for as long
as that trace lives, even across a change of the 64-bit setting. So the user's 32-bit traces can
spoil ours, and ours must be gone before they trace again.
"""

import enum
import gc
import hashlib
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np
from jax.extend import core

from marco.core._model import PyTree

NARROW = (np.float32, np.complex64)
WIDE = (np.float64, np.complex128, np.int64, np.uint64)
# The parameters of an equation that say what it computes. The others name rules and places.
_PLAIN = (int, float, complex, str, enum.Enum, np.generic, np.dtype)


def nested(jaxpr: Any) -> Iterator[Any]:
    """`jaxpr` and every jaxpr inside it."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from nested(inner)


def forget_traces() -> None:
    jax.clear_caches()
    gc.collect()


def trace_unspoilt(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """(jaxpr, the shapes of the results), traced anew if a 32-bit trace may have spoilt it."""
    with suppress(TypeError):
        if not holds_data((found := _make_jaxpr(function, arguments))[0], NARROW):
            return found
        del found
    forget_traces()
    return _make_jaxpr(function, arguments)


def holds_data(jaxpr: Any, dtypes: tuple[type, ...]) -> bool:
    constants = (c for inner in nested(jaxpr) for c in getattr(inner, "consts", ()))
    return any(isinstance(c, np.ndarray) and c.dtype in dtypes for c in constants)


def trace_wide(function: Callable[..., Any], *like: PyTree) -> tuple[Any, PyTree]:
    """`trace_unspoilt` on real arrays shaped like these, with its own copy of the user's data."""

    def attempt(dtype: Any) -> tuple[Any, PyTree]:
        with jax.enable_x64(dtype == np.float64):
            arguments = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), dtype), like)
            trace, shapes = _make_jaxpr(function, arguments)
        copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in trace.consts]
        return core.ClosedJaxpr(trace.jaxpr, copies), shapes

    try:
        trace, shapes = attempt(np.float64)
        if not any(isinstance(c, np.ndarray) and c.dtype == np.float32 for c in trace.consts):
            return trace, shapes
    except TypeError:
        pass
    forget_traces()
    try:
        return attempt(np.float64)
    except TypeError:
        pass
    # Code written for float32, such as a loop that starts from float32 data, may not accept
    # float64. Its trace is run in double precision all the same.
    forget_traces()
    return attempt(np.float32)


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    """Let go of every trace that an error inside cuts short.

    JAX never frees one by itself, and a notebook keeps the error, whose frames hold it too.
    """
    try:
        yield
    except BaseException as error:
        _release(error, set())
        forget_traces()
        raise


def _release(error: BaseException | None, seen: set[int]) -> None:
    if error is None or id(error) in seen:
        return
    seen.add(id(error))
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    # JAX hides its own frames from the traceback, but they are still the callers.
    for frame in frames + [f for last in frames[-1:] for f, _ in traceback.walk_stack(last)]:
        began_one = frame.f_code.co_name.startswith("trace_to_jaxpr")
        trace = frame.f_locals.get("trace") if began_one else None
        with suppress(RuntimeError):  # it is still running
            frame.clear()
            if trace is not None:
                trace.invalidate()
    _release(error.__cause__, seen)
    _release(error.__context__, seen)


def _make_jaxpr(function: Callable[..., Any], arguments: Any) -> tuple[Any, Any]:
    try:
        return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    except Exception as error:  # the caller may go on to try another way
        _release(error, set())
        raise


def fingerprint(jaxpr: Any) -> bytes:
    """Changes when the computation does, or any of its data."""
    digest = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        digest.update(np.asarray(value).tobytes())

    for inner in nested(jaxpr):
        numbers: dict[Any, int] = {}
        for constant in getattr(inner, "consts", ()):
            add(constant)
        bare = getattr(inner, "jaxpr", inner)
        steps: list[Any] = [("in", {}, bare.constvars + bare.invars), ("out", {}, bare.outvars)]
        steps[1:1] = [(e.primitive.name, e.params, [*e.invars, *e.outvars]) for e in bare.eqns]
        for name, params, variables in steps:
            words: list[Any] = [name]
            for variable in variables:
                if isinstance(variable, core.Literal):
                    add(variable.val)
                    words.append(variable.aval)
                else:
                    words.append((numbers.setdefault(variable, len(numbers)), variable.aval))
            for leaf in jax.tree.leaves(params):
                if "callback" in name or isinstance(leaf, _PLAIN):
                    words.append(leaf)
                elif isinstance(leaf, np.ndarray):
                    add(leaf)
            digest.update(repr(words).encode())
    return digest.digest()
