"""Runs a NumPyro model as a function of its latent sites."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import _unconstrain_params, compute_log_probs

from marco.core._model import Axes
from marco.frontends._description import (
    Arrays,
    Description,
    Evaluation,
    LatentSite,
    Observed,
    check_counted_once,
    term_label,
)
from marco.frontends.numpyro._columns import as_array
from marco.frontends.numpyro._distributions import (
    bare,
    family,
    is_factor,
    is_flat,
    layers,
    mask_of,
    rewritten,
    simulator,
    sums_to_zero,
    validating_constants,
    with_inner,
)
from marco.frontends.numpyro._responses import distribution_of
from marco.runtime._traces import trace_wide

_MOST_COMPARED = 200  # elements. NumPyro's own CAR takes a dense eigendecomposition.
_START_RADIUS = 2.0  # NumPyro's own default


def describe(model: Callable[[], Any]) -> Description:
    """Nothing is computed, so a huge model costs no more than a small one."""
    latent: dict[str, LatentSite] = {}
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
                plates[name] = plates_of(site)
            if site["type"] == "sample" and site["scale"] is not None:
                scaled.append(name)

    # Validating a covariance would allocate it. `evaluate` validates, once sizes are checked.
    with numpyro.validation_enabled(False):
        trace_wide(run)
    evaluate, unconstrain = partial(_evaluate, model, latent), partial(_unconstrain, model)
    unnormalised = f"site {scaled[0]!r} is scaled" if scaled else ""
    return Description("NumPyro", latent, other, evaluate, unconstrain, Axes(plates), unnormalised)


def _evaluate(
    model: Callable[[], Any], sites: Mapping[str, LatentSite], free: Arrays
) -> Evaluation:
    """By the two functions that NumPyro's own `potential_energy` is made of."""
    # A discrete site is a missing response, which nothing may depend on.
    discrete = {name: jnp.asarray(free[name]).astype(int) for name in free if sites[name].discrete}
    prepared = Prepared(model, free)
    unconstrained = _unconstrain_params(prepared, {n: free[n] for n in free if n not in discrete})
    with _running(unconstrained) as run:
        log_probs, trace = compute_log_probs(run, (), {}, discrete, sum_log_prob=False)

    terms, owners, values, observed, factors, to_simulate, reference = {}, {}, {}, {}, [], {}, {}
    for name, site in trace.items():
        if site["type"] == "deterministic":
            values[name] = as_array(name, site["value"])
        if site["type"] != "sample":
            continue
        fn, value, scale = site["fn"], site["value"], site["scale"]
        label = term_label(name, family(fn))
        if name in sites:
            values[name], owners[label] = value, name
            if sites[name].imputes:
                to_simulate[name] = fn, jnp.shape(value)[: jnp.ndim(value) - fn.event_dim]
                extra = term_label(name, "its placeholders")
                terms[extra], owners[extra] = _placeholder_prior(fn, free[name]), name
        elif not is_factor(fn):
            data = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), fn.shape()))
            pointwise = log_probs[name] if scale is None else fn.log_prob(value)
            observed[name] = Observed(label, data, pointwise, distribution_of(fn, scale))
            to_simulate[name] = fn, data.shape[: data.ndim - fn.event_dim]
        # A scope puts its prefix before the name that NumPyro gives a Jacobian.
        elif owner := max(
            (n for n in sites if name.endswith(f"_{n}_log_det")), key=len, default=""
        ):
            label = term_label(owner, "its Jacobian")
            owners[label] = owner
        else:
            factors.append(label)
        terms[label] = log_probs[name]
        if original := prepared.originals.get(name):
            reference[label] = (1.0 if scale is None else scale) * original.log_prob(value)
    return Evaluation(terms, owners, values, observed, factors, *simulator(to_simulate), reference)


class Prepared(handlers.Messenger):
    """Makes arrays of the data, checks their shapes, and puts our rewritten densities in."""

    def __init__(self, model: Callable[[], Any], free: Arrays) -> None:
        super().__init__(model)
        self._free = free
        self.originals: dict[str, Any] = {}  # those that are cheap enough to compare with

    def process_message(self, message: dict) -> None:
        if message["type"] != "sample" or is_factor(message["fn"]):
            return
        name, fn = message["name"], message["fn"]
        if message["is_observed"]:
            message["value"] = as_array(name, message["value"])
            _check_shapes(name, fn, message["value"], message["scale"])
        elif sums_to_zero(fn.support):
            # It does so by construction, and checking that would compare x with a bound.
            message["fn"] = fn = with_inner(fn, _validate_args=False)
        if (ours := rewritten(fn, self._free.get(name))) is not None:
            message["fn"] = ours
            if math.prod(fn.event_shape) <= _MOST_COMPARED:
                self.originals[name] = fn


def _unconstrain(model: Callable[[], Any], values: Arrays) -> Arrays:
    with _running(handlers.substitute(model, values)) as run:
        trace = handlers.trace(run).get_trace()
    supports = {name: trace[name]["fn"].support for name in values}
    return {
        n: v if supports[n].is_discrete else biject_to(supports[n]).inv(v)
        for n, v in values.items()
    }


class _Keyless(handlers.Messenger):
    """Explains a failure that follows a request for a key. A model may also do without one."""

    asked = False

    def process_message(self, message: dict) -> None:
        self.asked |= message["type"] == "prng_key"


@contextmanager
def _running(model: Callable[[], Any]) -> Iterator[Callable[[], Any]]:
    keyless = _Keyless(model)
    try:
        with validating_constants():
            yield keyless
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

    mask = mask_of(fn)
    expected = np.broadcast_shapes(fn.shape(), over_events(mask), over_events(scale))
    known = np.ndim(mask) and not isinstance(mask, jax.core.Tracer)
    check_counted_once(
        name,
        np.shape(value),
        expected,
        np.reshape(np.asarray(mask), over_events(mask)) if known else True,
    )


def _placeholder_prior(fn: Any, value: jax.Array) -> jax.Array:
    """`obs_mask` leaves an unused, flat variable behind each datum. A prior makes it proper."""
    missing = jnp.broadcast_to(mask_of(fn), fn.batch_shape)
    missing = missing.reshape(missing.shape + (1,) * (value.ndim - missing.ndim))
    return jnp.where(missing, 0.0, jax.scipy.stats.norm.logpdf(value))


def _is_latent(site: dict) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _describe(site: dict, support: Any, imputes: bool) -> LatentSite:
    fn, shape = site["fn"], jnp.shape(site["value"])
    support, inner = fn.support if support is None else support, layers(fn)[-1]
    is_real = isinstance(bare(support), type(constraints.real))
    if not is_real and not support.is_discrete:
        shape = biject_to(support).inverse_shape(shape)
    # A prior such as Normal(1e6, 10) says where to start far better than zero does.
    centre, spread = (_fixed(inner, name, shape) if is_real else None for name in ("loc", "scale"))
    is_linear = is_real or sums_to_zero(support)
    return LatentSite(
        tuple(shape),
        family(fn),
        None if is_linear else type(bare(support)).__name__.lstrip("_"),
        support.is_discrete,
        0.0 if centre is None else centre,
        _START_RADIUS * (1.0 if spread is None else np.minimum(spread, 1.0)),
        is_flat(fn) and not imputes,
        shape[-1] if isinstance(inner, distributions.MultivariateNormal) else 1,
        imputes,
    )


def plates_of(site: dict) -> tuple[str | None, ...]:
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
