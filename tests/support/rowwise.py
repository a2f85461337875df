"""Families that no route recognises, each beside SciPy's version of it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats
from support.counts import Family, Intercepts


class Inflated(NamedTuple):
    rate: Any
    gate: Any

    def logpmf(self, count):
        return np.log(
            self.gate * (count == 0)
            + (1 - self.gate) * stats.poisson.pmf(count, self.rate)
            + 1e-300
        )

    def rvs(self, random_state):
        return random_state.poisson(self.rate) * (random_state.random(len(self.rate)) > self.gate)


def _cloglog(eta, xp):
    return xp.clip(-xp.expm1(-xp.exp(eta)), 0.01, 0.99)


FAMILIES = {
    "Student-t": Family(
        lambda eta, r: dist.StudentT(3, eta, r), lambda eta, r: stats.t(3, eta, r), True
    ),
    "Laplace": Family(dist.Laplace, stats.laplace, True),
    "zero-inflated": Family(
        lambda eta, r: dist.ZeroInflatedPoisson(0.5 / (1 + r), 3 * jnp.exp(eta)),
        lambda eta, r: Inflated(3 * np.exp(eta), 0.5 / (1 + r)),
        True,
    ),
    "beta": Family(
        lambda eta, r: dist.Beta(5 * r / (1 + jnp.exp(-eta)), 5 * r / (1 + jnp.exp(eta))),
        lambda eta, r: stats.beta(5 * r * special.expit(eta), 5 * r * special.expit(-eta)),
        True,
    ),
    "clipped cloglog": Family(
        lambda eta, _: dist.Binomial(4, _cloglog(eta, jnp)),
        lambda eta, _: stats.binom(4, _cloglog(eta, np)),
    ),
}


def simulated(name, sizes, seed=0):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    data = FAMILIES[name].scipy(rng.normal(size=len(sizes))[group], 1.6).rvs(random_state=rng)
    return Intercepts(FAMILIES[name], group, data.astype(float))
