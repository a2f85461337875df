"""Traces a user's density in double precision, with its own copy of their data."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from marco._model import PyTree
from marco._tracing import forget_traces


def trace_wide(function: Callable[..., Any], *like: PyTree) -> tuple[Any, PyTree]:
    """The jaxpr of a function of real arrays shaped like these, and the shapes of its results."""

    def attempt(dtype: Any) -> tuple[Any, PyTree]:
        with jax.enable_x64(dtype == np.float64):
            arguments = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), dtype), like)
            trace, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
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
