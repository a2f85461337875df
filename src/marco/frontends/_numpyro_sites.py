"""Runs a NumPyro model as a function of its latent sites. The only module that imports NumPyro."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from marco.runtime._traces import trace_wide

_JACOBIAN = " (its Jacobian)"


class Site(NamedTuple):
    """A latent site."""

    shape: tuple[int, ...]  # unconstrained
    family: str
    support: str | None  # None on the whole real line
    discrete: bool
    coupled: int  # how many elements share one dense covariance
    centre: Any  # where to start it, unconstrained
    spread: Any
    imputes: bool  # NumPyro made it, for `obs_mask`


class Survey(NamedTuple):
    latent: dict[str, Site]
    other: dict[str, str]  # name -> what kind of site it is


def survey(model: Callable[[], Any]) -> Survey:
    """The model's sites. Nothing is computed, so a huge model costs no more than a small one."""
    latent: dict[str, Site] = {}
    other: dict[str, str] = {}
    supports: dict[str, Any] = {}

    def placeholder(site: dict) -> Any:
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {site['name']!r} subsamples its data, so the density is random. "
                "Remove `subsample_size`."
            )
        if not _is_latent(site):
            return None
        name, fn = site["name"], site["fn"]
        supports[name] = fn.support
        shape = site["kwargs"]["sample_shape"] + fn.shape()
        return (
            jnp.zeros(shape, int)
            if fn.support.is_discrete
            else fn.support.feasible_like(jnp.zeros(shape))
        )

    def run() -> None:
        filled = handlers.substitute(handlers.seed(model, 0), substitute_fn=placeholder)
        trace = handlers.trace(filled).get_trace()
        for name, site in trace.items():
            if _is_latent(site):
                imputes = name.endswith("_unobserved") and name[:-10] + "observed" in trace
                latent[name] = _describe(site, supports.get(name), imputes)
            elif site["type"] in ("sample", "deterministic", "param"):
                other[name] = "observed" if site["type"] == "sample" else site["type"]

    # Validating a covariance would allocate it. `evaluate` validates, once sizes are checked.
    with numpyro.validation_enabled(False):
        trace_wide(run)
    return Survey(latent, other)


def evaluate(
    model: Callable[[], Any], sites: Mapping[str, Site], unconstrained: Mapping[str, jax.Array]
) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    """The log density's terms, keyed by label, and the latent and deterministic sites' values."""

    def constrain(site: dict) -> Any:
        if site["type"] != "sample" or site["name"] not in unconstrained:
            return None
        name, value = site["name"], unconstrained[site["name"]]
        if sites[name].support is None:
            return value
        transform = biject_to(site["fn"].support)
        step = site["infer"].get("_scan_current_index")
        value = value if step is None else value[step]
        constrained = transform(value)
        log_jacobian = jnp.sum(transform.log_abs_det_jacobian(value, constrained))
        numpyro.deterministic(name + _JACOBIAN, log_jacobian)
        return constrained

    trace = handlers.trace(handlers.substitute(model, substitute_fn=constrain)).get_trace()
    terms, values = {}, {}
    for name, site in trace.items():
        if name.endswith(_JACOBIAN):
            # A deterministic site, unlike a factor, is not repeated by plates, scaled or masked.
            terms[f"site {name.removesuffix(_JACOBIAN)!r}{_JACOBIAN}"] = jnp.sum(site["value"])
        elif site["type"] == "sample":
            log_prob = site["fn"].log_prob(site["value"])
            log_prob = log_prob if site["scale"] is None else site["scale"] * log_prob
            term = jnp.sum(log_prob)
            if name in sites and sites[name].imputes:
                term += _placeholder_prior(site["fn"], unconstrained[name])
            terms[f"site {name!r} ({_family(site['fn'])})"] = term
        if name in sites or (site["type"] == "deterministic" and not name.endswith(_JACOBIAN)):
            values[name] = jnp.asarray(site["value"])
    return terms, values


def _placeholder_prior(fn: Any, value: jax.Array) -> jax.Array:
    """`obs_mask` leaves an unused, flat variable behind each datum. A prior makes it proper."""
    missing = jnp.ones(fn.batch_shape, bool)
    for layer in _layers(fn):
        if isinstance(layer, distributions.MaskedDistribution):
            missing &= layer._mask
        elif not isinstance(layer, distributions.ExpandedDistribution):
            break
    missing = missing.reshape(missing.shape + (1,) * (value.ndim - missing.ndim))
    return jnp.sum(jnp.where(missing, 0.0, jax.scipy.stats.norm.logpdf(value)))


def _is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _describe(site: dict, support: Any, imputes: bool) -> Site:
    fn, shape = site["fn"], jnp.shape(site["value"])
    support = fn.support if support is None else support
    base = support
    while isinstance(base, constraints.independent):
        base = base.base_constraint
    is_real = isinstance(base, type(constraints.real))
    if not is_real and not support.is_discrete:
        shape = biject_to(support).inverse_shape(shape)
    # A prior such as Normal(1e6, 10) says where to start far better than zero does.
    centre, spread = (_fixed(_layers(fn)[-1], name, shape) for name in ("loc", "scale"))
    return Site(
        tuple(shape),
        _family(fn),
        None if is_real else type(base).__name__.lstrip("_"),
        support.is_discrete,
        shape[-1] if isinstance(_layers(fn)[-1], distributions.MultivariateNormal) else 1,
        centre if is_real and centre is not None else 0.0,
        np.minimum(spread, 1.0) if is_real and spread is not None else 1.0,
        imputes,
    )


def _fixed(fn: Any, parameter: str, shape: tuple[int, ...]) -> np.ndarray | None:
    value = getattr(fn, parameter, None)
    if value is None or isinstance(value, jax.core.Tracer):
        return None
    value = np.asarray(value, np.float64)
    return value.reshape(()) if value.size == 1 else value if value.shape == shape else None


def _layers(fn: Any) -> list[Any]:
    """A distribution, and those inside its plates, masks and events."""
    wrappers = (
        distributions.ExpandedDistribution,
        distributions.MaskedDistribution,
        distributions.Independent,
    )
    return [fn, *_layers(fn.base_dist)] if isinstance(fn, wrappers) else [fn]


def _family(fn: Any) -> str:
    name = type(_layers(fn)[-1]).__name__
    return "a factor" if name == "Unit" else name
