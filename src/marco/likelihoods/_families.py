"""Each family of observations, as rows of one concave `Kernel` and a constant that is free of x."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, gammaln, xlogy

from marco.likelihoods._kernels import EXPONENTIAL, LOGISTIC, PROBIT, Kernel
from marco.tracing.links._fraction import is_number
from marco.tracing.links._rules import Followed

Parameters = Mapping[str, Followed]


class LinkError(ValueError):
    """x enters a parameter in a way that the family does not allow."""


class FamilyRows(NamedTuple):
    """The arrays broadcast against the responses. η, a and b may have a first axis more."""

    kernel: Kernel
    eta: Array
    a: Any
    b: Any
    constant: Array
    valid: Array  # whether each response is in the support
    support: str
    repeats: int = 1  # rows for each response


def _binomial(value: Array, given: Parameters) -> FamilyRows:
    trials = _free(given, "trials")
    if "logits" in given:
        kernel, eta = LOGISTIC, given["logits"].array
    elif (fraction := given["probs"].fraction) and (eta := fraction.probit()) is not None:
        kernel = PROBIT
    else:
        kernel, eta = LOGISTIC, _logit(given["probs"], "a sigmoid or a normal CDF")
    failures = trials - value
    ways = gammaln(trials + 1) - gammaln(value + 1) - gammaln(failures + 1)
    support = "0 or 1" if given["trials"].number == 1 else "a whole number from 0 to the trials"
    return FamilyRows(kernel, eta, value, failures, ways, _whole(value) & _whole(failures), support)


def _poisson(value: Array, given: Parameters) -> FamilyRows:
    exposure, eta = _exponential(given, "rate")
    constant = _weighted_log(value, exposure) - gammaln(value + 1)
    return FamilyRows(EXPONENTIAL, eta, value, exposure, constant, _whole(value), _COUNT)


def _negative_binomial(value: Array, given: Parameters) -> FamilyRows:
    """A Poisson whose mean is gamma with this concentration and rate. `probs` has those odds."""
    size = _free(given, "concentration")
    if "probs" in given:
        eta = -_logit(given["probs"], "r / (r + mean), where the mean is an exponential")
    else:
        factor, log_rate = _exponential(given, "rate", "mean")
        eta = -log_rate - jnp.log(factor)
    constant = -betaln(size, value + 1) - jnp.log(size + value)
    return FamilyRows(LOGISTIC, eta, value, size, constant, _whole(value), _COUNT)


def _gamma(value: Array, given: Parameters) -> FamilyRows:
    size, (factor, eta) = _free(given, "concentration"), _exponential(given, "rate")
    constant = _weighted_log(size, factor) + xlogy(size - 1, value) - gammaln(size)
    if given["concentration"].number == 1:
        valid, support = value >= 0, "a number from 0 up"
    else:
        valid, support = value > 0, "a positive number"
    valid &= jnp.isfinite(value)
    return FamilyRows(EXPONENTIAL, eta, size, factor * value, constant, valid, support)


def _normal(value: Array, given: Parameters) -> FamilyRows:
    error, (factor, log_scale) = value - _free(given, "mean"), _exponential(given, "scale")
    constant = -jnp.log(factor) - math.log(2 * math.pi) / 2
    b = (error / factor) ** 2 / 2
    return FamilyRows(EXPONENTIAL, -2 * log_scale, 0.5, b, constant, jnp.isfinite(value), "finite")


def _ordered_logistic(value: Array, given: Parameters) -> FamilyRows:
    """σ(high − η) − σ(low − η) is σ(η − low) σ(high − η) (1 − exp(low − high)): two rows."""
    cutpoints, eta = _free(given, "cutpoints"), given["predictor"].array
    last = cutpoints.shape[-1]
    valid = _whole(value) & (value <= last)
    shape = jnp.broadcast_shapes(value.shape, eta.shape, cutpoints.shape[:-1])
    level = jnp.broadcast_to(jnp.where(valid, value, 0).astype(int), shape)
    every = jnp.broadcast_to(cutpoints, (*shape, last))
    low, high = (
        jnp.take_along_axis(every, jnp.clip(index, 0, last - 1)[..., None], axis=-1)[..., 0]
        for index in (level - 1, level)
    )
    has_low, has_high = level > 0, level < last
    gap = jnp.where(has_low & has_high, high - low, 1.0)
    constant = jnp.where(has_low & has_high, jnp.log(-jnp.expm1(-gap)), 0.0)
    eta, a = jnp.stack([eta - low, high - eta]), jnp.stack([has_low, has_high]).astype(float)
    return FamilyRows(LOGISTIC, eta, a, 0.0, constant, valid, f"a whole number from 0 to {last}", 2)


FAMILIES: dict[str, Callable[[Array, Parameters], FamilyRows]] = {
    "binomial": _binomial,
    "poisson": _poisson,
    "negative binomial": _negative_binomial,
    "gamma": _gamma,
    "normal": _normal,
    "ordered logistic": _ordered_logistic,
}
_COUNT = "a whole number from 0 up"


def _free(given: Parameters, name: str) -> Array:
    if given[name].has_x:
        raise LinkError(f"has {{x}} in its {name}")
    return jnp.asarray(given[name].array).astype(float)


def _exponential(given: Parameters, name: str, called: str | None = None) -> tuple[Any, Array]:
    fraction = given[name].fraction
    if (found := fraction and fraction.exponential()) is None:
        raise LinkError(f"has a {called or name} that is not an exponential of {{x}}")
    return found


def _logit(probability: Followed, expected: str) -> Array:
    fraction = probability.fraction
    if (found := fraction and fraction.odds().exponential()) is None:
        raise LinkError(f"has a probability that is not {expected} of {{x}}")
    return found[1] if is_number(found[0], 1) else found[1] + jnp.log(found[0])


def _weighted_log(weight: Array, factor: Any) -> Any:
    """NaN for a negative factor, even with a weight of zero."""
    return 0.0 if is_number(factor, 1) else xlogy(weight, factor) + 0 * jnp.sqrt(factor)


def _whole(value: Array) -> Array:
    return (value >= 0) & (value == jnp.floor(value)) & jnp.isfinite(value)
