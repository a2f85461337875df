"""Random-intercept models of every family, and their posteriors by brute force on a grid."""

from collections.abc import Callable
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import ndtr
from scipy import special, stats
from support.checks import assert_mean

import marco
from marco.frontends._links import Links
from marco.frontends._traced import Traced
from marco.routes import _counts
from marco.runtime._runtime import working


class Family(NamedTuple):
    """Both take η and a positive parameter, which only some families use."""

    numpyro: Callable[[Any, Any], Any]
    scipy: Callable[[Any, Any], Any]
    has_parameter: bool = False


class Ordered(NamedTuple):
    """Four levels, with cutpoints at −gap, 0 and gap."""

    eta: Any
    gap: Any

    def logpmf(self, level):
        high = np.where(level == 3, np.inf, (level - 1) * self.gap) - self.eta
        low = np.where(level == 0, -np.inf, (level - 2) * self.gap) - self.eta
        return np.log(special.expit(high) - special.expit(low) + 1e-300)

    def rvs(self, random_state):
        latent = random_state.logistic(self.eta)
        return np.searchsorted(self.gap * np.arange(-1, 2), latent)


FAMILIES = {
    "Bernoulli": Family(
        lambda eta, _: dist.Bernoulli(logits=eta),
        lambda eta, _: stats.bernoulli(special.expit(eta)),
    ),
    "binomial": Family(
        lambda eta, _: dist.Binomial(7, probs=1 / (1 + jnp.exp(-eta))),
        lambda eta, _: stats.binom(7, special.expit(eta)),
    ),
    "probit": Family(
        lambda eta, _: dist.Binomial(3, probs=ndtr(eta)),
        lambda eta, _: stats.binom(3, special.ndtr(eta)),
    ),
    "Poisson": Family(
        lambda eta, _: dist.Poisson(2.5 * jnp.exp(eta)),
        lambda eta, _: stats.poisson(2.5 * np.exp(eta)),
    ),
    "negative binomial": Family(
        lambda eta, r: dist.NegativeBinomial2(3 * jnp.exp(eta), r),
        lambda eta, r: stats.nbinom(r, r / (r + 3 * np.exp(eta))),
        True,
    ),
    "gamma": Family(
        lambda eta, r: dist.Gamma(r, r / jnp.exp(eta)),
        lambda eta, r: stats.gamma(r, scale=np.exp(eta) / r),
        True,
    ),
    "exponential": Family(
        lambda eta, _: dist.Exponential(jnp.exp(-eta)), lambda eta, _: stats.expon(0, np.exp(eta))
    ),
    "ordered logistic": Family(
        lambda eta, r: dist.OrderedLogistic(eta, r * jnp.arange(-1.0, 2)), Ordered, True
    ),
    "volatility": Family(
        lambda eta, r: dist.Normal(r, jnp.exp(eta / 2)),
        lambda eta, r: stats.norm(r, np.exp(eta / 2)),
        True,
    ),
}


def log_likelihood(law, data):
    return law.logpmf(data) if hasattr(law, "logpmf") else law.logpdf(data)


class Intercepts(NamedTuple):
    """effect ~ N(level, sd) for each group. NaN in the data is a missing response."""

    family: Family
    group: np.ndarray
    data: np.ndarray
    level: tuple[float, float] = (0.0, 1.0)  # its normal prior
    log_sd: tuple[float, float] = (0.0, 0.5)
    edges: np.ndarray = np.linspace(-14, 14, 1401)  # of the oracle's bins for an effect

    def __call__(self):
        level = numpyro.sample("level", dist.Normal(*self.level))
        sd = numpyro.sample("sd", dist.LogNormal(*self.log_sd))
        r = numpyro.sample("r", dist.LogNormal(0.5, 0.3)) if self.family.has_parameter else None
        effect = numpyro.sample("effect", dist.Normal(level, sd).expand([self.group.max() + 1]))
        law, seen = self.family.numpyro(effect[self.group], r), ~np.isnan(self.data)
        data = np.nan_to_num(self.data).astype(int) if law.support.is_discrete else self.data
        numpyro.sample("data", law, obs=data, obs_mask=None if seen.all() else seen)

    def moments(self):
        """name -> the posterior means of it and of its square; and the log evidence."""
        z = np.linspace(-5.5, 5.5, 67)
        level, log_sd = (mean + sd * z for mean, sd in (self.level, self.log_sd))
        log_r = 0.5 + 0.3 * z[::2] if self.family.has_parameter else np.zeros(1)
        priors = [special.softmax(-(nodes**2) / 2) for nodes in (z, z, z[::2][: len(log_r)])]
        centres, seen = (self.edges[1:] + self.edges[:-1]) / 2, ~np.isnan(self.data)
        law = self.family.scipy(centres[:, None], np.exp(log_r)[:, None, None])
        rows = np.nan_to_num(log_likelihood(law, self.data[seen]), neginf=-1e6)
        member = self.group[seen, None] == np.arange(self.group.max() + 1)
        logs = np.broadcast_to(rows, (len(log_r), *rows.shape[-2:])) @ member  # [r, bin, group]
        peaks = logs.max(axis=(0, 1))
        standard = (self.edges - level[:, None, None]) / np.exp(log_sd)[:, None]
        bins = np.diff(special.ndtr(standard))  # [level, sd, bin]
        mass, first, second = (
            np.tensordot(bins * centres**power, np.exp(logs - peaks), (2, 1)) + 1e-300
            for power in range(3)
        )
        log_weights = np.log(mass).sum(axis=3) + np.log(np.einsum("i,j,k->ijk", *priors))
        weights = special.softmax(log_weights)
        grids = np.meshgrid(level, log_sd, log_r, indexing="ij")
        found = {
            name: (np.sum(weights * grid), np.sum(weights * grid**2))
            for name, grid in zip(("level", "sd", "r"), grids, strict=True)
        }
        found["effect"] = [np.tensordot(weights, part / mass, 3) for part in (first, second)]
        return found, special.logsumexp(log_weights) + peaks.sum()

    def assert_matches(self, result):
        """Means and variances, of the logarithm for what is positive."""
        for name, (mean, square) in self.moments()[0].items():
            if name in result.posterior:
                draws = result.posterior[name].values
                draws = np.log(draws) if name in ("sd", "r") else draws
                assert_mean(draws, mean, limit=4.5, least_ess=150)
                assert_mean((draws - mean) ** 2, square - mean**2, limit=4.5, least_ess=150)


def simulated(name, sizes, level=0.0, sd=1.0, seed=0, **options):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    eta = rng.normal(level, sd, len(sizes))[group]
    data = FAMILIES[name].scipy(eta, 1.6).rvs(random_state=rng)
    return Intercepts(FAMILIES[name], group, data.astype(float), **options)


def on_route(route, model, *arguments, **options):
    """The transport route serves any structure, so it can be given a grouped one."""
    with pytest.MonkeyPatch.context() as patch:
        if route == "transport":
            patch.setattr(_counts, "MOST_EFFECTS", 0)
        derived = marco.from_numpyro(model, *arguments, **options)
    assert f"route: {route}" in str(derived)
    return derived


@contextmanager
def proved(description, names):
    """The split density of a front end's description, with nothing compiled."""
    with working():
        yield _counts.Proof(Links(Traced(description()), names).split(names)).split
