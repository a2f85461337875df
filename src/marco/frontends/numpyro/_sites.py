"""Runs a NumPyro model as a function of its latent sites."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from marco.core._model import Axes
from marco.frontends._description import (
    Arrays,
    Description,
    Evaluation,
    Observed,
    Site,
    check_counted_once,
    term_label,
)
from marco.frontends.numpyro import _distributions as laws
from marco.frontends.numpyro._columns import as_array
from marco.frontends.numpyro._responses import law_of
from marco.runtime._traces import trace_wide

_JACOBIAN = " (its Jacobian)"
_START_RADIUS = 2.0  # NumPyro's own default


def describe(model: Callable[[], Any]) -> Description:
    """Nothing is computed, so a huge model costs no more than a small one."""
    latent: dict[str, Site] = {}
    other: dict[str, str] = {}
    supports: dict[str, Any] = {}
    plates: dict[str, tuple[str | None, ...]] = {}
    scaled: list[str] = []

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
        if fn.support.is_discrete:
            return jnp.zeros(shape, int)
        return fn.support.feasible_like(jnp.zeros(shape))

    def run() -> None:
        filled = handlers.substitute(handlers.seed(model, 0), substitute_fn=placeholder)
        trace = handlers.trace(filled).get_trace()
        for name, site in trace.items():
            if _is_latent(site):
                imputes = name.endswith("_unobserved") and name[:-10] + "observed" in trace
                latent[name] = _describe(site, supports.get(name), imputes)
            elif site["type"] in ("sample", "deterministic", "param"):
                other[name] = "observed" if site["type"] == "sample" else site["type"]
            if site["type"] in ("sample", "deterministic"):
                plates[name] = _plates(site)
            if site["type"] == "sample" and site["scale"] is not None:
                scaled.append(name)

    # Validating a covariance would allocate it. `evaluate` validates, once sizes are checked.
    with numpyro.validation_enabled(False):
        trace_wide(run)
    evaluate, unconstrain = partial(_evaluate, model, latent), partial(_unconstrain, model)
    unnormalised = f"site {scaled[0]!r} is scaled" if scaled else ""
    return Description("NumPyro", latent, other, evaluate, unconstrain, Axes(plates), unnormalised)


def _evaluate(model: Callable[[], Any], sites: Mapping[str, Site], free: Arrays) -> Evaluation:
    def constrain(site: dict) -> Any:
        if site["type"] != "sample" or site["name"] not in free:
            return None
        name, value, support = site["name"], free[site["name"]], site["fn"].support
        if sites[name].discrete:  # a missing response, which nothing may depend on
            return jnp.asarray(value).astype(int)
        if sites[name].support is None and not laws.sums_to_zero(support):
            return value
        transform, step = biject_to(support), site["infer"].get("_scan_current_index")
        value = value if step is None else value[step]
        constrained = transform(value)
        log_jacobian = transform.log_abs_det_jacobian(value, constrained)
        if sites[name].imputes:  # a placeholder's prior is on the unconstrained scale
            log_jacobian = jnp.where(_missing(site["fn"], log_jacobian), log_jacobian, 0.0)
        numpyro.deterministic(name + _JACOBIAN, jnp.sum(log_jacobian))
        return constrained

    terms, values, observed, factors, to_simulate = {}, {}, {}, [], {}
    for name, site in _run(handlers.substitute(model, substitute_fn=constrain)).items():
        if name.endswith(_JACOBIAN):
            # A deterministic site, unlike a factor, is not repeated by plates, scaled or masked.
            terms[f"site {name.removesuffix(_JACOBIAN)!r}{_JACOBIAN}"] = jnp.sum(site["value"])
        elif site["type"] == "deterministic":
            values[name] = as_array(name, site["value"])
        elif site["type"] == "sample":
            fn, value = site["fn"], as_array(name, site["value"])
            label, is_factor = term_label(name, laws.family(fn)), laws.family(fn) == "a factor"
            if site["is_observed"] and not is_factor:
                _check_shapes(name, fn, value, site["scale"])
            with laws.validating_constants():
                pointwise = laws.log_prob(fn, value, free.get(name))
            terms[label] = jnp.sum(
                pointwise if site["scale"] is None else site["scale"] * pointwise
            )
            if name in sites:
                values[name] = value
                if sites[name].imputes:
                    terms[label] += _placeholder_prior(fn, free[name])
            elif is_factor:
                factors.append(label)
            else:
                data = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), fn.shape()))
                observed[name] = Observed(label, data, pointwise, law_of(fn, site["scale"]))
                to_simulate[name] = fn, data.shape[: data.ndim - fn.event_dim]
    return Evaluation(terms, values, observed, factors, *laws.simulator(to_simulate))


def _unconstrain(model: Callable[[], Any], values: Arrays) -> Arrays:
    trace = _run(handlers.substitute(model, values))
    return {name: biject_to(trace[name]["fn"].support).inv(value) for name, value in values.items()}


class _Keyless(handlers.Messenger):
    """Explains a failure that follows a request for a key. A model may also do without one."""

    asked = False

    def process_message(self, message: dict) -> None:
        self.asked |= message["type"] == "prng_key"


def _run(model: Callable[[], Any]) -> dict[str, Any]:
    keyless = _Keyless(model)
    try:
        with laws.validating_constants():
            return handlers.trace(keyless).get_trace()
    except (TypeError, ValueError, AssertionError, AttributeError) as error:
        if not keyless.asked:
            raise
        raise ValueError(
            "The model calls `numpyro.prng_key()`, and a density that draws random numbers has no "
            "marginal. Draw them once, outside the model, or make them a latent site."
        ) from error


def _check_shapes(name: str, fn: Any, value: Any, scale: Any) -> None:
    def over_events(batch: Any) -> tuple[int, ...]:
        return np.shape(batch) + (1,) * fn.event_dim if np.ndim(batch) else ()

    mask = laws.mask_of(fn)
    law = np.broadcast_shapes(fn.shape(), over_events(mask), over_events(scale))
    known = np.ndim(mask) and not isinstance(mask, jax.core.Tracer)
    check_counted_once(
        name,
        np.shape(value),
        law,
        np.reshape(np.asarray(mask), over_events(mask)) if known else True,
    )


def _missing(fn: Any, like: jax.Array) -> jax.Array:
    missing = jnp.broadcast_to(laws.mask_of(fn), fn.batch_shape)
    return missing.reshape(missing.shape + (1,) * (like.ndim - missing.ndim))


def _placeholder_prior(fn: Any, value: jax.Array) -> jax.Array:
    """`obs_mask` leaves an unused, flat variable behind each datum. A prior makes it proper."""
    return jnp.sum(jnp.where(_missing(fn, value), 0.0, jax.scipy.stats.norm.logpdf(value)))


def _is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _describe(site: dict, support: Any, imputes: bool) -> Site:
    fn, shape = site["fn"], jnp.shape(site["value"])
    support, inner = fn.support if support is None else support, laws.layers(fn)[-1]
    is_real = isinstance(laws.bare(support), type(constraints.real))
    if not is_real and not support.is_discrete:
        shape = biject_to(support).inverse_shape(shape)
    # A prior such as Normal(1e6, 10) says where to start far better than zero does.
    centre, spread = (_fixed(inner, name, shape) if is_real else None for name in ("loc", "scale"))
    is_linear = is_real or laws.sums_to_zero(support)
    return Site(
        tuple(shape),
        laws.family(fn),
        None if is_linear else type(laws.bare(support)).__name__.lstrip("_"),
        support.is_discrete,
        0.0 if centre is None else centre,
        _START_RADIUS * (1.0 if spread is None else np.minimum(spread, 1.0)),
        laws.is_flat(fn) and not imputes,
        shape[-1] if isinstance(inner, distributions.MultivariateNormal) else 1,
        imputes,
    )


def _plates(site: dict) -> tuple[str | None, ...]:
    """The plate along each axis. A deterministic site does not say how many axes an event has."""
    shape, frames = np.shape(site["value"]), site.get("cond_indep_stack", ())
    events = range(len(shape))
    if site["type"] == "sample":
        shape = max(shape, site["fn"].shape(), key=lambda s: (math.prod(s), len(s)))
        events = range(site["fn"].event_dim, site["fn"].event_dim + 1)
    for event in events:
        axes = {len(shape) - event + frame.dim: frame for frame in frames}
        if all(axis >= 0 and shape[axis] == frame.size for axis, frame in axes.items()):
            return tuple(axes[axis].name if axis in axes else None for axis in range(len(shape)))
    return ()


def _fixed(fn: Any, parameter: str, shape: tuple[int, ...]) -> np.ndarray | None:
    value = getattr(fn, parameter, None)
    if value is None or isinstance(value, jax.core.Tracer):
        return None
    value = np.asarray(value, np.float64)
    return value.reshape(()) if value.size == 1 else value if value.shape == shape else None
