"""Keeps our 64-bit traces and the user's 32-bit ones from sharing a NumPy array's conversion.

JAX (0.10 to 0.12) remembers an array, by its identity, in the precision that it was first traced
in, for as long as that trace lives. Either side's traces would then spoil the other's. So while we
trace, JAX is shown a view of each array, which has another identity. That takes a private function
of JAX's, which is put back afterwards.
"""

import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np

from marco.core._warnings import warn

_DTYPES: Any = sys.modules.get("jax._src.dtypes")
_CONVERT: Any = getattr(_DTYPES, "canonicalize_value", None)
_lock = threading.Lock()
_users = 0
# (an array's identity, the 64-bit setting) -> weak references to the array and to its conversion
_converted: dict[tuple[int, bool], tuple[Any, Any]] = {}


def _convert_a_view(value: Any) -> Any:
    if type(value) is not np.ndarray:
        return _CONVERT(value)
    # An array that is used twice must still be one constant of the trace.
    key = id(value), jax.enable_x64.value
    source, found = (reference() for reference in _converted.get(key, (list, list)))
    if source is not value or found is None:
        found = _CONVERT(value.view())
        _converted[key] = weakref.ref(value), weakref.ref(found)
    return found


@contextmanager
def own_constants() -> Iterator[None]:
    """The setting for every trace of a user's function. Threads may enter it together."""
    global _users
    with _lock:
        _users += 1
        if _CONVERT is not None:
            _DTYPES.canonicalize_value = _convert_a_view
    try:
        _check_once()
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users and _CONVERT is not None:
                _DTYPES.canonicalize_value = _CONVERT
                _converted.clear()


@cache
def _check_once() -> None:
    data, traces = np.ones(2), []
    for wide in (False, True):
        with jax.enable_x64(wide):
            traces.append(jax.make_jaxpr(lambda: jax.lax.neg(data))())
    if traces[-1].out_avals[0].dtype != np.float64:
        warn(
            f"With JAX {jax.__version__}, MarCo cannot keep its 64-bit traces of your NumPy arrays "
            "apart from any 32-bit ones of yours. Turn 64-bit on for the whole program, with "
            "`jax.config.update('jax_enable_x64', True)`."
        )
