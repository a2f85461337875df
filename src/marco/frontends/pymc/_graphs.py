"""PyTensor's graphs as JAX functions."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType


def _import_back_end() -> Callable[..., Any]:
    """The import turns 64-bit on for good, and asks for 100 devices. Undo both.

    The user's own later use of PyTensor with JAX needs 64-bit, and turns it on then.
    """
    was_wide, flags = jax.config.values["jax_enable_x64"], os.environ.get("XLA_FLAGS")
    from pymc.sampling.jax import get_jaxified_graph
    from pytensor.link.jax.dispatch import jax_funcify

    os.environ.pop("XLA_FLAGS", None)
    os.environ.update({} if flags is None else {"XLA_FLAGS": flags})
    if jax.config.values["jax_enable_x64"] and not was_wide:
        convert = jax_funcify.dispatch(FunctionGraph)

        @jax_funcify.register(FunctionGraph)
        def _(*arguments: Any, **options: Any) -> Any:
            if not jax.enable_x64.value:
                jax.config.update("jax_enable_x64", True)
            return convert(*arguments, **options)

    jax.config.update("jax_enable_x64", was_wide)
    return get_jaxified_graph


_jaxify = _import_back_end()


def snapshot(outputs: Sequence[Any], replaced: dict[Any, Any]) -> tuple[list[Any], list[Any]]:
    """(the graph with its data as constants, the generators that it then takes as inputs)."""
    outputs = clone_replace(list(outputs), replaced, rebuild_strict=False)
    shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
    generators = {v: v.type() for v in shared if isinstance(v.type, RandomType)}
    data: dict[Any, Any] = {v: pt.constant(v.get_value()) for v in shared if v not in generators}
    return clone_replace(outputs, data | generators, rebuild_strict=False), list(
        generators.values()
    )


def to_jax(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Sequence[Any]]:
    try:
        # Folding constants in C would spend seconds in the compiler.
        with pytensor.config.change_flags(cxx=""):
            return _jaxify(list(inputs), list(outputs))
    except NotImplementedError as error:
        raise ValueError(
            f"PyTensor cannot turn this model into JAX: {error}. Write that part with operations "
            "that its JAX back end has."
        ) from error


def generator(key: jax.Array) -> Any:
    """What PyTensor's JAX back end takes for a random generator."""
    from pytensor.link.jax.dispatch import jax_typify

    words = jax.random.key_data(key)
    return {"jax_state": words} if isinstance(jax_typify(np.random.default_rng(0)), dict) else words
