"""Where the chains start: the model's own choice, or the caller's `init`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from marco.core._arguments import listed
from marco.core._keys import INDEX, Stream, key_at
from marco.core._model import DerivedInit, Model, PyTree
from marco.core._variables import flatten, flatten_on_host, size, unflatten
from marco.kernels._target import Starts
from marco.runtime._batching import Batched
from marco.runtime._runtime import Runtime


def starting_points(model: Model, like: PyTree, runtime: Runtime, seed: int, init: Any) -> Starts:
    own = _own_starts(model, like, runtime, seed)
    if init is None:
        return own
    each = isinstance(init, list | tuple) and init and all(isinstance(i, Mapping) for i in init)
    each = each and not isinstance(like, list | tuple)

    def starts(chains: np.ndarray, attempt: int) -> np.ndarray:
        rows = own(chains, attempt)
        for row, chain in zip(rows, chains, strict=True):
            given = init[chain % len(init)] if each else init
            if callable(given):
                given = given(key_at(seed, Stream.START, chain, attempt))
            row[:] = _put_in(model, like, runtime, given, row)
        return rows

    starts(np.arange(len(init) if each else 1), 0)  # a bad one is refused before any work
    return starts


def to_flat(
    model: Model, like: PyTree, runtime: Runtime, values: dict[str, np.ndarray], rows: np.ndarray
) -> np.ndarray:
    """Flat y from variables [row, ...] on their own scale. `rows` supplies those left out."""
    unconstrain = model._readout.unconstrain
    assert unconstrain is not None

    def convert(values: dict[str, Any], flat: jax.Array) -> jax.Array:
        return flatten(unconstrain(values, unflatten(like, flat)))

    point = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], np.float64), (values, rows))
    key = ("unconstrain", tuple(sorted(values)))
    return Batched(runtime, convert, *point, key=key)(values, rows)


def _own_starts(model: Model, like: PyTree, runtime: Runtime, seed: int) -> Starts:
    if not size(like):
        return lambda chains, attempt: np.empty((len(chains), 0))
    if isinstance(model.init, DerivedInit):
        start = model.init.on_host
        return lambda chains, attempt: np.stack(
            [
                flatten_on_host(start(np.random.default_rng([seed, Stream.START, c, attempt])))
                for c in chains
            ]
        )

    def draw(seed: Any, chain: Any, attempt: Any) -> jax.Array:
        return flatten(model.init(key_at(seed, Stream.START, chain, attempt)))

    program = Batched(runtime, draw, INDEX, INDEX, INDEX, rows=8, key="init")
    return lambda chains, attempt: program(
        np.full_like(chains, seed), chains, np.full_like(chains, attempt)
    )


def _put_in(model: Model, like: PyTree, runtime: Runtime, given: Any, row: np.ndarray) -> Any:
    by_site = model._readout.unconstrain is not None
    if not isinstance(like, dict):
        return flatten_on_host(_shaped("y", given, like))
    if not isinstance(given, Mapping):
        raise TypeError(
            f"`init` must give a dict with some of {listed(like)}, and gives {given!r}."
        )
    # A start for all sites, such as a draw from an earlier run, has no use for those in x.
    if unknown := given.keys() - like.keys() - model._labels.axes.dims.keys():
        raise ValueError(f"`init` names {listed(unknown)}, but the chains move {listed(like)}.")
    if not by_site:
        chosen = {name: _shaped(name, value, like[name]) for name, value in given.items()}
        return flatten_on_host(unflatten(like, row) | chosen)
    read = model._readout.marginal
    assert read is not None
    shapes = runtime.keep("y shapes", lambda: jax.eval_shape(read, like))
    values = {n: _shaped(n, given[n], shapes[n])[None] for n in given if n in like and n in shapes}
    if not values:
        raise ValueError(f"`init` names none of the sites that the chains move: {listed(like)}.")
    (flat,) = to_flat(model, like, runtime, values, row[None])
    if outside := [name for name, y in unflatten(like, flat).items() if not np.isfinite(y).all()]:
        raise ValueError(
            f"`init` starts {listed(outside)} outside its support, or on the edge. Give the value "
            "on the site's own scale, as it stands in the result."
        )
    return flat


def _shaped(name: str, value: PyTree, like: PyTree) -> PyTree:
    try:
        return jax.tree.map(
            lambda a, v: np.broadcast_to(np.asarray(v, float), a.shape), like, value
        )
    except (ValueError, TypeError):
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), like)
        raise ValueError(f"`init` gives {value!r} for `{name}`, whose shape is {shapes}.") from None
