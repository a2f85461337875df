"""Traces of a user's functions: in double precision, whatever the rest of their session uses."""

import enum
import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.extend import core

from marco.core._model import PyTree
from marco.runtime._constants import own_constants

# The parameters of an equation that say what it computes. The others name rules and places.
_PLAIN = (int, float, complex, str, enum.Enum, np.generic, np.dtype)


def nested(jaxpr: Any) -> Iterator[Any]:
    """`jaxpr` and every jaxpr inside it."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from nested(inner)


def constants_of(jaxpr: Any) -> Iterator[Any]:
    """Every array and number that it holds."""
    for inner in nested(jaxpr):
        yield from getattr(inner, "consts", ())
        operands = (variable for equation in inner.eqns for variable in equation.invars)
        yield from (variable.val for variable in operands if isinstance(variable, core.Literal))


def make_jaxpr(function: Callable[..., Any], *arguments: Any) -> tuple[Any, PyTree]:
    """(jaxpr, the shapes of the results), traced anew, since the user's data may have changed."""
    with own_constants():
        return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)


def trace_wide(function: Callable[..., Any], *like: PyTree) -> tuple[Any, PyTree]:
    """`make_jaxpr` on real arrays shaped like these, with its own copy of the user's data."""

    def attempt(dtype: Any) -> tuple[Any, PyTree]:
        with jax.enable_x64(dtype == np.float64):
            arguments = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), dtype), like)
            trace, shapes = make_jaxpr(function, *arguments)
        copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in trace.consts]
        return core.ClosedJaxpr(trace.jaxpr, copies), shapes

    with suppress(TypeError):
        return attempt(np.float64)
    # Code written for float32, such as a loop that starts from float32 data, may not accept
    # float64. Its trace is run in double precision all the same.
    return attempt(np.float32)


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
