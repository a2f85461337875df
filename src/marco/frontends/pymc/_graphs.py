"""PyTensor's graphs as JAX or NumPy functions."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from marco.frontends._description import LIBRARY_LOCK
from marco.frontends.pymc._special import supply_missing


def _import_back_end() -> Callable[..., Any]:
    """The import turns 64-bit on for good, and asks for 100 devices. Undo both.

    The user's own later use of PyTensor with JAX needs 64-bit, and turns it on then.
    """
    was_wide, flags = jax.config.values["jax_enable_x64"], os.environ.get("XLA_FLAGS")
    from pymc.sampling.jax import get_jaxified_graph
    from pytensor.link.jax.dispatch import jax_funcify

    supply_missing(jax_funcify)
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
    data = {v: _constant(v) for v in shared if v not in generators}
    return clone_replace(outputs, data | generators, rebuild_strict=False), [*generators.values()]


def _constant(shared: Any) -> Any:
    value = shared.get_value()
    return shared.type.clone(shape=value.shape).make_constant(value)


def rewrite_nodes(outputs: Sequence[Any], rule: Any) -> list[Any]:
    """A copy of the graph, with one of PyTensor's node rewriters applied throughout."""
    graph = FunctionGraph(outputs=list(outputs), copy_inputs=False)
    in2out(rule).rewrite(graph)
    return graph.outputs


@contextmanager
def without_c() -> Iterator[None]:
    """Folding constants in C would spend seconds in the compiler."""
    with LIBRARY_LOCK, pytensor.config.change_flags(cxx=""):
        yield


@without_c()
def to_jax(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Sequence[Any]]:
    try:
        with jax.core.eval_context():  # constants stay concrete, even if a trace asks for this
            return _jaxify(list(inputs), list(outputs))
    except NotImplementedError as error:
        raise ValueError(
            f"PyTensor cannot turn this model into JAX: {error}. Write that part with operations "
            "that its JAX back end has."
        ) from error


@without_c()
def to_numpy(inputs: Sequence[Any], outputs: Sequence[Any], rewrites: str) -> Callable[..., list]:
    """By each operation's Python implementation. `rewrites` names a set of PyTensor's."""
    options = {"on_unused_input": "ignore", "allow_input_downcast": True}
    return pytensor.function(list(inputs), list(outputs), Mode("py", rewrites), **options)
