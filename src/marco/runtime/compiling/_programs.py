"""Compiled programs, which take their data as arguments and are shared by the whole process.

A program is made from its key alone: the code of a trace, and what is done around it. So none can
be stale, and none holds data, which also lets JAX's persistent cache serve another process.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from marco.core._model import PyTree
from marco.runtime._threads import in_background, with_our_settings
from marco.runtime.compiling._code import ProgramCode, separate

MOST_PROGRAMS = 64  # a model has five to ten, of a few MB each

# (a function of (the traced function, *settings, *arguments), *settings), all hashable
Around = tuple[Any, ...]


def start_compiling(
    function: Callable[..., PyTree],
    examples: tuple,
    options: dict[str, Any] | None = None,
    around: Around = (),
    outer_examples: tuple | None = None,
) -> Future:
    """Trace now, and compile on another thread if this code is new. Gives the compiled function.

    With `around`, the program is `around[0](function, *around[1:], *arguments)`, for arguments like
    `outer_examples`. That function must read nothing else, as it is traced once for each code.
    """
    code, data, callbacks = separate(*jax.make_jaxpr(function, return_shape=True)(*examples))
    # A copy, since a CPU would share the memory of an array that its owner may change.
    data = jax.device_put({k: np.array(v) if type(v) is np.ndarray else v for k, v in data.items()})
    shared = _shared(code, around, tuple((options or {}).items()))
    lowered = shared.lower(data, *(examples if outer_examples is None else outer_examples))

    def finish() -> Callable[..., PyTree]:
        compiled = lowered.compile()
        # If compiled ahead of time, what calls back to the host is dispatched in slow Python.
        program = partial(with_our_settings(shared) if callbacks else compiled, data)
        program.callbacks = callbacks  # type: ignore[attr-defined]
        return program

    return in_background(finish)


def jit(function: Callable[..., PyTree], options: dict[str, Any] | None = None) -> Callable:
    """`jax.jit` with shared programs, for a function that is only called, and never traced."""
    programs: dict[Hashable, Future] = {}

    def call(*arguments: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(arguments)
        key = tree, *map(jax.typeof, leaves)
        if key not in programs:
            programs[key] = start_compiling(function, arguments, options)
        return programs[key].result()(*arguments)

    return call


@lru_cache(MOST_PROGRAMS)
def _shared(code: ProgramCode, around: Around, options: tuple[tuple[str, Any], ...]) -> Any:
    """JAX keeps what it compiles for each shape, device and setting, for as long as this lives."""

    def program(data: dict[int, Any], *arguments: PyTree) -> PyTree:
        function = partial(code.run, data)
        return around[0](function, *around[1:], *arguments) if around else function(*arguments)

    return jax.jit(program, compiler_options=dict(options))
