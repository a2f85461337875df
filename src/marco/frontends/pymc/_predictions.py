"""New data from a PyMC model: the parameters by JAX, and the draws by PyMC's own NumPy samplers.

Those of its JAX back end are fewer, and wrong for a categorical and for counts at large rates.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort

from marco.frontends._description import Arrays
from marco.frontends.pymc._graphs import snapshot, to_jax, to_numpy, without_c
from marco.runtime._host import on_host


def simulator(model: Any, start: list[np.ndarray]) -> Callable[..., Arrays]:
    """An `Evaluation`'s `predict`. Its parameters are the unconstrained values, as `start` is."""
    missing = [rv for rv in model.free_RVs if rv.name.endswith("_unobserved")]
    each = {rv.name: _simulator(model, [rv], start) for rv in missing}
    observed = _simulator(model, model.observed_RVs, start)

    def predict(key: jax.Array, values: list[Any], names: tuple[str, ...]) -> Arrays:
        found = {} if each.keys() >= set(names) else observed(key, values)
        for i, name in enumerate(sorted(each.keys() & names)):
            found |= each[name](jax.random.fold_in(key, i), values)
        return {name: found[name] for name in names}

    return predict


def _simulator(model: Any, rvs: list[Any], start: list[np.ndarray]) -> Callable[..., Arrays]:
    values = {rv: model.rvs_to_values[rv] for rv in model.free_RVs}
    given = {rv: value for rv, value in values.items() if rv not in rvs}
    graph = replace_rvs_by_values(
        rvs, rvs_to_values=given, rvs_to_transforms=model.rvs_to_transforms
    )
    (outputs, generators), inputs = snapshot(graph, {}), list(values.values())
    names = [rv.name for rv in rvs]

    def streams(words: Any) -> list[np.random.Generator]:
        return [np.random.default_rng([*words, i]) for i in range(len(generators))]

    @cache
    def built() -> tuple[Callable[..., Any], Callable[..., Any]]:
        try:
            with without_c():
                whole = to_numpy([*inputs, *generators], outputs, "minimum_compile")
                trial = whole(*start, *streams([0]))
        except NotImplementedError as error:
            raise ValueError(
                f"PyMC cannot simulate this model, so leave `predictive` out. {error}"
            ) from error
        parameters = {v: v.type() for v in _parameters(outputs, inputs, generators)}
        random = clone_replace(outputs, parameters)
        function = to_numpy([*parameters.values(), *generators], random, "fast_compile")
        lock = threading.Lock()  # the function keeps its working values in itself

        def draw(words: np.ndarray, *given: np.ndarray) -> list[np.ndarray]:
            with lock:
                return function(*given, *streams(words))

        like = [jax.ShapeDtypeStruct(np.shape(one), one.dtype) for one in trial]
        return to_jax(inputs, list(parameters)), on_host(draw, like)

    def predict(key: jax.Array, values: list[Any]) -> Arrays:
        parameters, draw = built()
        return dict(zip(names, draw(jax.random.key_data(key), *parameters(*values)), strict=True))

    return predict


def _parameters(outputs: list[Any], inputs: list[Any], generators: list[Any]) -> list[Any]:
    """What the random part of the graph takes from the part that follows the free variables."""
    varying, random = set(inputs), set(generators)
    found: dict[Any, None] = {}
    for node in toposort(outputs):
        if random.intersection(node.inputs):
            random.update(node.outputs)
            found |= dict.fromkeys(v for v in node.inputs if v in varying)
        elif varying.intersection(node.inputs):
            varying.update(node.outputs)
    return list(found)
