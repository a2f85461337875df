"""The families of NumPyro that may take x through a link, in MarCo's terms."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from numpyro import distributions as d

from marco.frontends._description import Distribution
from marco.frontends.numpyro._distributions import layers


def distribution_of(fn: Any, scale: Any) -> Distribution | None:
    """Of an observed site, with its masks and its scale."""
    *wrappers, inner = layers(fn)
    if type(inner) not in _FAMILIES:
        return None
    weight = 1.0 if scale is None else _over_events(scale, fn)
    for layer in wrappers:
        if isinstance(layer, d.MaskedDistribution):
            weight = jnp.where(_over_events(layer._mask, layer), weight, 0.0)
    return Distribution(*_FAMILIES[type(inner)](inner), weight)


def _over_events(batch: Any, fn: Any) -> Any:
    return jnp.reshape(batch, jnp.shape(batch) + (1,) * fn.event_dim)


def _gamma_poisson(fn: Any) -> tuple[str, dict]:
    return "negative binomial", {"concentration": fn.concentration, "rate": fn.rate}


# By exact type: a subclass may have changed the density.
_FAMILIES: dict[type, Callable[[Any], tuple[str, dict]]] = {
    d.BernoulliLogits: lambda fn: ("binomial", {"trials": 1.0, "logits": fn.logits}),
    d.BernoulliProbs: lambda fn: ("binomial", {"trials": 1.0, "probs": fn.probs}),
    d.BinomialLogits: lambda fn: ("binomial", {"trials": fn.total_count, "logits": fn.logits}),
    d.BinomialProbs: lambda fn: ("binomial", {"trials": fn.total_count, "probs": fn.probs}),
    d.Poisson: lambda fn: ("poisson", {"rate": fn.rate}),
    d.GammaPoisson: _gamma_poisson,
    d.NegativeBinomial2: _gamma_poisson,
    d.NegativeBinomialLogits: _gamma_poisson,
    d.NegativeBinomialProbs: _gamma_poisson,
    d.Gamma: lambda fn: ("gamma", {"concentration": fn.concentration, "rate": fn.rate}),
    d.Exponential: lambda fn: ("gamma", {"concentration": 1.0, "rate": fn.rate}),
    d.Normal: lambda fn: ("normal", {"mean": fn.loc, "scale": fn.scale}),
    d.OrderedLogistic: lambda fn: (
        "ordered logistic",
        {"predictor": fn.predictor, "cutpoints": fn.cutpoints},
    ),
}
