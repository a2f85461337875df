"""The three concave functions of η that every family's log-likelihood comes down to.

    logistic      a log σ(η) + b log σ(−η)
    probit        a log Φ(η) + b log Φ(−η)
    exponential   a η − b exp(η)

a and b are free of x, and never negative. Where both are zero, a row counts for nothing.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from marco.runtime.compiling._xla import once

_SERIES_TERMS = 14
_LARGEST_EXPONENT = 700.0  # keeps 0 × exp(η) at zero


class KernelTerms(NamedTuple):
    """XLA computes only those that are used."""

    value: Array
    gradient: Array
    curvature: Array  # minus the second derivative


Shifted = tuple[Array, Callable[[Array], KernelTerms]]  # the first is to be added to each value


class Kernel(NamedTuple):
    """A likelihood kernel: the part of a row's log-likelihood that η enters."""

    terms: Callable[[Array, Array, Array], KernelTerms]  # of (η, a, b)
    guess: Callable[[Array, Array], Array]  # (a, b) -> an η that fits the row, and is finite
    limits: Callable[[Array], tuple]  # how far down and up a Newton step from η can be trusted
    expected: Callable[
        ..., KernelTerms
    ]  # (η, v, a, b) -> about the mean gradient and curvature over N(η, v)
    reach: float  # beyond this |η|, a density that is written through probabilities rounds badly
    # For [row, chunk] arrays: δ -> the terms at η + δ, summed over rows, at a fraction of the cost.
    shifted: Callable[[Array, Array, Array], Shifted] | None = None


def down(array: Array) -> Array:
    """The sum over a first axis. XLA vectorises what goes into a product, but not into a sum."""
    return array[0] if len(array) == 1 else jnp.matmul(np.ones(len(array)), array)


@jax.custom_jvp
def _log1p(small: Array) -> Array:
    """On [0, 1], by the series of 2 atanh. XLA does not vectorise its logarithm on a CPU."""
    s = small / (2 + small)
    power = s * s
    terms: list[Any] = [2 / (2 * k + 1) for k in range(_SERIES_TERMS)]
    while len(terms) > 1:  # by Estrin's scheme, whose products need not wait for each other
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [low + high * power for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        power = power * power
    return s * terms[0]


_log1p.defjvps(lambda tangent, _, small: tangent / (1 + small))


def _logistic(eta: Array, a: Array, b: Array) -> KernelTerms:
    below, count = eta < 0, a + b
    odds, far = jnp.exp(jnp.where(below, eta, -eta)), jnp.where(below, a, -b)
    lesser = odds / (1 + odds)  # the smaller of σ(η) and σ(−η)
    gradient = far + count * jnp.where(below, -lesser, lesser)
    return KernelTerms(far * eta - count * _log1p(odds), gradient, count * lesser * (1 - lesser))


def _logistic_guess(a: Array, b: Array) -> Array:
    return jnp.log((a + 0.5) / (b + 0.5))


def _binary_limits(eta: Array) -> tuple[Array, Array]:
    """A step may cross the bend at zero, but not land on the flat beyond it."""
    stride = 1.5 + jnp.abs(eta) / 2
    return -stride, stride


def _logistic_expected(eta: Array, variance: Array, a: Array, b: Array) -> KernelTerms:
    """The logistic is near to a normal CDF, which a Gaussian expectation only widens."""
    shrink = jax.lax.rsqrt(1 + np.pi / 8 * variance)
    value, gradient, curvature = _logistic(shrink * eta, a, b)
    return KernelTerms(value / shrink, gradient, shrink * curvature)


def _bernoulli_shifted(eta: Array, a: Array, b: Array) -> Shifted:
    """With a + b of one or zero, the logarithms of a chunk's rows are that of one product."""
    base, count = down(_logistic(eta, a, b).value), a + b
    below = eta < 0
    odds = jnp.exp(jnp.where(below, eta, -eta))
    p, q = (count * jnp.where(side, odds, 1.0) / (1 + odds) for side in (below, ~below))
    ones, zeros, idle = down(a), down(b), 1 - count

    def at(delta: Array) -> KernelTerms:
        delta = once(delta)  # or else its copies may round to different sides of zero
        falls = delta < 0
        fading = jnp.where(falls, p, q) * jnp.exp(jnp.where(falls, delta, -delta))
        factors = fading + jnp.where(falls, q, p) + idle
        product = jnp.maximum(reduce(jnp.multiply, list(factors)), np.finfo(float).tiny)
        share, far = fading / (factors + np.finfo(float).tiny), jnp.where(falls, ones, -zeros)
        gradient = far + jnp.where(falls, -1.0, 1.0) * down(share)
        return KernelTerms(
            far * delta - jnp.log(once(product)), gradient, down(share * (1 - share))
        )

    return base, at


def _probit(eta: Array, a: Array, b: Array) -> KernelTerms:
    below = eta < 0
    distance = jnp.where(below, -eta, eta)
    tail = log_ndtr(-distance)
    body = jnp.log1p(-jnp.exp(tail))
    log_density = -(eta**2 + math.log(2 * math.pi)) / 2
    outward, inward = jnp.exp(log_density - tail), jnp.exp(log_density - body)
    far, near = jnp.where(below, a, b), jnp.where(below, b, a)
    bend = jnp.clip(outward * (outward - distance), 0.5, 1.0)  # it rises from 2/π to 1
    return KernelTerms(
        far * tail + near * body,
        jnp.where(below, 1.0, -1.0) * (far * outward - near * inward),
        far * bend + near * inward * (inward + distance),
    )


def _probit_expected(eta: Array, variance: Array, a: Array, b: Array) -> KernelTerms:
    sides = eta + np.array([[-1.0], [1.0]]) * jnp.sqrt(variance)
    return KernelTerms(*((low + high) / 2 for low, high in _probit(sides, a[None], b[None])))


def _probit_guess(a: Array, b: Array) -> Array:
    logit = _logistic_guess(a, b)
    return jnp.sign(logit) * (jnp.sqrt(2 * jnp.abs(logit) + 1.6**2) - 1.6)


def _exponential(eta: Array, a: Array, b: Array) -> KernelTerms:
    mean = b * jnp.exp(jnp.minimum(eta, _LARGEST_EXPONENT))
    return KernelTerms(a * eta - mean, a - mean, mean)


def _exponential_guess(a: Array, b: Array) -> Array:
    return jnp.log(jnp.where(b > 0, jnp.maximum(a, 0.5) / b, 1.0))


def _exponential_expected(eta: Array, variance: Array, a: Array, b: Array) -> KernelTerms:
    """A wider η than a variance of 2 is too skewed for the lognormal's mean to serve."""
    return _exponential(eta, a, b * jnp.exp(jnp.minimum(variance, 2.0) / 2))


def _exponential_shifted(eta: Array, a: Array, b: Array) -> Shifted:
    count, mean = down(a), down(_exponential(eta, a, b).curvature)
    return down(a * eta), lambda delta: _exponential(delta, count, mean)


LOGISTIC = Kernel(_logistic, _logistic_guess, _binary_limits, _logistic_expected, 20.0)
BERNOULLI = LOGISTIC._replace(shifted=_bernoulli_shifted)
PROBIT = Kernel(_probit, _probit_guess, _binary_limits, _probit_expected, 5.0)
EXPONENTIAL = Kernel(
    _exponential,
    _exponential_guess,
    lambda eta: (-8.0, 2.0),
    _exponential_expected,
    math.inf,
    _exponential_shifted,
)
