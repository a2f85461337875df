"""One small mixed model, and its dense algebra."""

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

_rng = np.random.default_rng(0)
GROUP, DOSE = np.repeat(np.arange(8), 6), _rng.normal(size=48)
RESPONSE = _rng.normal(size=8)[GROUP] + 2 * DOSE + 0.5 * _rng.normal(size=48)
POINT = {"noise": -0.4, "tau": 0.2}


def intercepts(group=GROUP, dose=DOSE, response=RESPONSE, pick=lambda a, group: a[group]):
    slope = numpyro.sample("slope", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfNormal(2))
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    with numpyro.plate("clinic", 8):
        a = numpyro.sample("a", dist.Normal(0, tau))
        numpyro.deterministic("ratio", a / tau)
    numpyro.sample("response", dist.Normal(pick(a, group) + slope * dose, noise), obs=response)


def log_marginal(noise, tau, rows=slice(None), effects=None):
    """At the logarithms of the two scales. `effects` is the groups' correlation."""
    group, dose = GROUP[rows], DOSE[rows]
    shared = (np.eye(8) if effects is None else effects)[np.ix_(group, group)]
    covariance = 25 * np.outer(dose, dose) + np.exp(2 * tau) * shared
    covariance += np.exp(2 * noise) * np.eye(len(group))
    priors = stats.halfnorm.logpdf(np.exp([noise, tau]), scale=2).sum() + noise + tau
    data = RESPONSE[rows]
    misfit = data @ np.linalg.solve(covariance, data)
    return priors - (np.linalg.slogdet(2 * np.pi * covariance)[1] + misfit) / 2


def posterior_grid(points=50):
    """(noise, tau, the logarithm of each cell's mass)."""
    noise, tau = np.linspace(-1.6, 0.4, points), np.linspace(-2.0, 2.0, points)
    cell = np.log((noise[1] - noise[0]) * (tau[1] - tau[0]))
    noise, tau = (axis.ravel() for axis in np.meshgrid(noise, tau))
    return noise, tau, np.array(list(map(log_marginal, noise, tau))) + cell
