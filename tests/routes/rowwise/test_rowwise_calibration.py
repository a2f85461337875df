"""Simulation-based calibration (Talts et al., 2018) of the transport route, on small groups.

The control is the route's Gaussian approximation with its Metropolis tests switched off.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats
from support.rowwise import Inflated

import marco
from marco.likelihoods._interface import Remainder
from marco.likelihoods._stein import SteinApproximation

pytestmark = [pytest.mark.whole, pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning")]

GROUPS, DRAWS, THINNING, LEVEL = 60, 31, 6, 0.001
GROUP, LOG_SD = np.repeat(np.arange(GROUPS), 3), (0.0, 0.3)
# NumPyro's distribution and SciPy's, from the effects [..., row, predictor]; and the predictors.
FAMILIES = {
    "Student-t": (
        lambda u: dist.StudentT(2, u[..., 0], 0.5),
        lambda u: stats.t(2, u[..., 0], 0.5),
        1,
    ),
    "zero-inflated": (
        lambda u: dist.ZeroInflatedPoisson(0.4, 4 * jnp.exp(u[..., 0])),
        lambda u: Inflated(4 * np.exp(u[..., 0]), 0.4),
        1,
    ),
    "mean and scale": (
        lambda u: dist.Normal(u[..., 0], jnp.exp(u[..., 1] / 2)),
        lambda u: stats.norm(u[..., 0], np.exp(u[..., 1] / 2)),
        2,
    ),
}


def p_values(name, datasets):
    """For the sd, one effect and the log-likelihood."""
    (ours, scipys, count), rng, ranks = FAMILIES[name], np.random.default_rng(0), []

    def model(data):
        sd = sample("sd", dist.LogNormal(*LOG_SD))
        sample(
            "data", ours(sample("u", dist.Normal(0, sd).expand([GROUPS, count]))[GROUP]), obs=data
        )

    def statistics(sd, u):
        law = scipys(u[..., GROUP, :])
        fit = getattr(law, "logpmf" if hasattr(law, "logpmf") else "logpdf")(data).sum(axis=-1)
        return np.stack([sd, u[..., 0, -1], fit], axis=-1)

    for seed in range(datasets):
        u = rng.normal(0, sd := rng.lognormal(*LOG_SD), (GROUPS, count))
        data = scipys(u[GROUP]).rvs(random_state=rng)
        sizes = {"chains": 1, "warmup": 100, "draws": THINNING * DRAWS, "progress": False}
        found = marco.sample(marco.from_numpyro(model, data, marginalize=["u"]), seed, **sizes)
        draws = (found.posterior[site].values[0, ::THINNING] for site in ("sd", "u"))
        below = np.sum(statistics(*draws) < statistics(sd, u), axis=0)
        ranks.append((below + rng.random(3)) / (DRAWS + 1))
    found = stats.kstest(ranks, "uniform").pvalue
    print(f"{name}, {datasets} data sets: p = {found}")
    return found


@pytest.mark.parametrize("name", FAMILIES)
def test_the_route_is_calibrated(name):
    assert p_values(name, 50).min() > LEVEL


def test_its_gaussian_approximation_is_not(monkeypatch):
    def nothing(near, eta):
        return Remainder(near.values - near._pseudo(near.eta), jnp.zeros_like(eta))

    def step(near, to, _, deviation):  # Newton's method still needs the true rows
        return true_step(near, to, true_remainder(near, to).values, deviation)

    true_step, true_remainder = SteinApproximation.step, SteinApproximation.remainder
    monkeypatch.setattr(SteinApproximation, "remainder", nothing)
    monkeypatch.setattr(SteinApproximation, "step", step)
    assert p_values("mean and scale", 25).min() < LEVEL
