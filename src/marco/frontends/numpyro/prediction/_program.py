"""A NumPyro model with its arguments, run forwards from given values of its latent sites."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.interpreters import partial_eval
from numpyro import handlers
from numpyro.distributions import constraints

from marco.frontends._description import Arrays
from marco.frontends.numpyro._calls import Call
from marco.frontends.numpyro._columns import as_array
from marco.frontends.numpyro._distributions import (
    bare,
    exact_counts,
    family,
    is_factor,
    is_flat,
    layers,
)
from marco.frontends.numpyro._sites import Prepared, plates_of
from marco.runtime._traces import make_jaxpr, trace_wide
from marco.tracing._indices import Watcher, check_indices
from marco.tracing._interpreter import arguments_of

Shape = tuple[int, ...]
_KEY = ""  # stands for the random key among the sites' names


class Found(NamedTuple):
    """A site, as one run shows it."""

    kind: str  # "latent", "observed", "factor" or "deterministic"
    shape: Shape
    dtype: Any
    plates: tuple[str | None, ...]
    family: str = ""
    joint_axes: int = 0  # how many of the last axes are not independent given the earlier sites
    support: str = ""  # nothing for the reals
    flat: bool = False


class Program:
    """`drawn` are the sites that will be given values, so they need no sampler."""

    def __init__(self, model: Callable[[], Any], drawn: Collection[str]) -> None:
        self._model = model
        self.sites: dict[str, Found] = {}

        def placeholder(site: dict) -> Any:
            fn, shape = site["fn"], site["kwargs"]["sample_shape"] + site["fn"].shape()
            if site["name"] not in drawn and not is_flat(layers(fn)[-1]):
                return None
            return jnp.zeros(shape, int if fn.support.is_discrete else float)

        def survey() -> None:
            trace = self._run(jax.random.key(0), placeholder)
            self.sites = {name: _found(site) for name, site in trace.items()}

        make_jaxpr(survey)
        self.latent = {name: site for name, site in self.sites.items() if site.kind == "latent"}

    def _run(self, key: jax.Array, value_of: Callable[[dict], Any]) -> dict[str, dict]:
        def substitute(site: dict) -> Any:
            is_latent = site["type"] == "sample" and not site["is_observed"]
            return value_of(site) if is_latent else None

        model = handlers.seed(Prepared(self._model, {}), key)
        with numpyro.validation_enabled(False), exact_counts():
            trace = handlers.trace(handlers.substitute(model, substitute_fn=substitute)).get_trace()
        return {n: site for n, site in trace.items() if site["type"] in ("sample", "deterministic")}

    def run(self, key: jax.Array, given: Mapping[str, Any]) -> dict[str, dict]:
        """NumPyro's trace. A value that is too small is filled up from its site's distribution."""

        def value_of(site: dict) -> Any:
            if site["name"] not in given:
                return None
            found = self.sites[site["name"]]
            old = jnp.asarray(given[site["name"]]).astype(found.dtype)
            if old.shape == found.shape:
                return old
            fresh = site["fn"].sample(site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"])
            if (step := site["infer"].get("_scan_current_index")) is None:
                return fresh.at[corner(old.shape)].set(old)
            row = old[jnp.minimum(step, len(old) - 1)].reshape(old.shape[old.ndim - fresh.ndim :])
            return jnp.where(step < len(old), fresh.at[corner(row.shape)].set(row), fresh)

        return self._run(key, value_of)

    def values(self, key: jax.Array, given: Mapping[str, Any]) -> Arrays:
        return values_in(self.run(key, given))

    def log_probs(self, latent: Arrays, names: Collection[str]) -> list[jax.Array]:
        """These sites' terms of the log density, given every latent site."""
        trace = self.run(jax.random.key(0), latent)
        return [term_of(trace[name]) for name in names]

    @cached_property
    def _whole(self) -> tuple[Any, list[tuple[str, str]]]:
        """A trace from a seed and the latent sites to every term and value, and their keys."""
        keys = [("term", name) for name, site in self.sites.items() if site.kind != "deterministic"]
        keys += [("value", name) for name in self.sites]

        def whole(point: Arrays) -> list[Any]:
            latent = {name: point[name] for name in self.latent}
            trace = self.run(jax.random.key(point[_KEY].astype(int)), latent)
            values = values_in(trace)
            return [term_of(trace[n]) if kind == "term" else values[n] for kind, n in keys]

        like = {name: np.empty(site.shape) for name, site in self.latent.items()}
        return trace_wide(whole, {_KEY: 0.0, **like})[0], keys

    def inputs(self, kind: str, name: str) -> set[str]:
        """The latent sites that a "term" or a "value" depends on."""
        return self._inputs(kind, name) - {_KEY}

    def is_partly_drawn(self, name: str) -> bool:
        """As a response is in a `scan` that runs on past the data that it is conditioned on."""
        return self.sites[name].kind == "observed" and _KEY in self._inputs("value", name)

    def _inputs(self, kind: str, name: str) -> set[str]:
        trace, keys = self._whole
        used = partial_eval.dce_jaxpr(trace.jaxpr, [key == (kind, name) for key in keys])[1]
        names = sorted([_KEY, *self.latent])
        return {name for name, is_used in zip(names, used[-len(names) :], strict=True) if is_used}

    def check_indices(self, latent: Arrays) -> None:
        trace, keys = self._whole
        point = {_KEY: np.zeros(())} | {
            n: np.asarray(latent[n], float) for n in sorted(self.latent)
        }
        watcher, arguments = Watcher(), arguments_of(trace)
        nodes: list[Any] = list(watcher.run(trace, arguments))
        terms = sum(kind == "term" for kind, _ in keys)
        check_indices(watcher, trace, nodes, terms, point, arguments)


def program_of(call: Call, drawn: Collection[str]) -> Program:
    """A loop that starts from single-precision data cannot take doubles, so widen those data."""

    def widened(leaf: Any) -> Any:
        is_single = isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype == np.float32
        return leaf.astype(np.float64) if is_single else leaf

    try:
        return call.attempt(lambda bound, _: Program(bound, drawn))
    except TypeError:
        wide = call._replace(arguments=jax.tree.map(widened, call.arguments))
    return wide.attempt(lambda bound, _: Program(bound, drawn))


def corner(shape: Shape) -> tuple[slice, ...]:
    """Where the old elements lie in a site that has grown."""
    return tuple(slice(length) for length in shape)


def values_in(trace: Mapping[str, dict]) -> Arrays:
    return {name: jnp.asarray(as_array(name, site["value"])) for name, site in trace.items()}


def term_of(site: dict) -> jax.Array:
    scale = 1.0 if site["scale"] is None else site["scale"]
    with numpyro.validation_enabled(False):
        return jnp.sum(scale * site["fn"].log_prob(site["value"]))


def elementwise(site: dict) -> jax.Array:
    """The log density of each of its independent elements, masked or not."""
    with numpyro.validation_enabled(False):
        return layers(site["fn"])[-1].log_prob(site["value"])


def _found(site: dict) -> Found:
    value = jnp.asarray(as_array(site["name"], site["value"]))
    common = value.shape, value.dtype, plates_of(site)
    if site["type"] == "deterministic":
        return Found("deterministic", *common)
    if is_factor(fn := site["fn"]):
        return Found("factor", *common, family(fn))
    kind, support = "observed" if site["is_observed"] else "latent", bare(fn.support)
    named = "" if isinstance(support, type(constraints.real)) else type(support).__name__.strip("_")
    return Found(kind, *common, family(fn), layers(fn)[-1].event_dim, named, is_flat(fn))
