"""A covariate's unit changes nothing but its slope's."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special
from support.checks import assert_mean
from support.counts import on_route

import marco

pytestmark = pytest.mark.filterwarnings("error::marco.ConvergenceWarning")

RNG = np.random.default_rng(4)
SIZE = RNG.lognormal(0, 0.7, 40)
COUNTS = RNG.poisson(np.exp(0.5 * SIZE + RNG.normal(0, 0.4, 40)))


def model(unit):
    slope, sd = numpyro.sample("slope", dist.Normal(0, 10)), numpyro.sample("sd", dist.HalfNormal())
    effect = numpyro.sample("effect", dist.Normal(0, sd).expand([40]))
    numpyro.sample("counts", dist.Poisson(jnp.exp(slope * (unit * SIZE) + effect)), obs=COUNTS)


@pytest.fixture(scope="module")
def exact_slope():
    """On a grid. Beside these data the slope's prior is flat."""
    slope, sd, z = np.linspace(0, 1, 101), np.linspace(0.01, 1.5, 50), np.linspace(-6, 6, 121)
    eta = (slope[:, None] * SIZE)[:, None, :, None] + (sd[:, None] * z)[:, None]
    logs = special.logsumexp(COUNTS[:, None] * eta - np.exp(eta) - z**2 / 2, axis=3).sum(axis=2)
    return slope @ special.softmax(logs - sd**2 / 2).sum(axis=1)


@pytest.mark.parametrize(
    ("route", "marginalize", "unit"),
    [
        pytest.param("quadrature", None, 1e11, marks=pytest.mark.slow),
        pytest.param("quadrature", None, 1e4, marks=pytest.mark.whole),
        pytest.param("transport", None, 1e11, marks=pytest.mark.whole),
        pytest.param("transport", ["effect"], 1e11, marks=pytest.mark.whole),
    ],
)
def test_a_covariate_may_be_in_any_unit(route, marginalize, unit, exact_slope):
    result = marco.sample(on_route(route, model, unit, marginalize=marginalize))
    assert result.posterior.attrs["route"] == route
    assert_mean(unit * result.posterior["slope"].values, exact_slope)
