"""Each family and each hard case, on both routes, against a grid or a long run of NUTS."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special
from support.counts import FAMILIES, on_route, simulated

import marco

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RAGGED = [1, 2, 3, 5, 1, 4, 2, 20, 3, 2]
ROUTES = ["quadrature", "transport"]
SIZES = {"chains": 2, "warmup": 300, "draws": 1500}


def all_or_nothing():
    case = simulated("Bernoulli", [4] * 8, log_sd=(1.0, 0.4), edges=np.linspace(-60, 60, 2401))
    return case._replace(data=(case.group < 3).astype(float))


def millions():
    case = simulated("Poisson", [2] * 6, level=14.0)
    logs = np.log(case.data.reshape(6, 2).mean(axis=1) / 2.5)
    edges = np.sort((logs[:, None] + np.linspace(-0.008, 0.008, 400)).ravel())
    return case._replace(level=(14.0, 1.0), edges=edges)


def missing(name):
    case = simulated(name, RAGGED)
    return case._replace(data=np.where(np.arange(len(case.data)) % 4, case.data, np.nan))


HARD = {
    "groups of one": lambda: simulated("Poisson", [1] * 15),
    "all zeros or all ones": all_or_nothing,
    "all zero counts": lambda: simulated("Poisson", [3] * 8, level=-12.0),
    "a group sd of 5": lambda: simulated(
        "Bernoulli", [6] * 20, sd=5.0, log_sd=(np.log(5), 0.3), edges=np.linspace(-70, 70, 2801)
    ),
    "a group sd near 0": lambda: simulated(
        "binomial", [3] * 8, sd=0.0, log_sd=(-9.0, 2.0), edges=np.linspace(-6.003, 6.003, 2002)
    )._replace(level=(0.0, 0.3)),
    "counts in the millions": millions,
    "rare events": lambda: simulated("Bernoulli", [300] * 6, level=-6.5)._replace(
        level=(-5.0, 1.5), edges=np.linspace(-25, 5, 751)
    ),
    "missing counts": lambda: missing("Poisson"),
    "missing gammas": lambda: missing("gamma"),
}


@pytest.mark.whole
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", [*HARD, *FAMILIES])
def test_the_posterior_is_that_of_a_grid(name, route):
    case = HARD[name]() if name in HARD else simulated(name, RAGGED)
    # Left to itself, MarCo would keep so few scales in y.
    named = {"marginalize": ["level", "effect"]} if name == "volatility" else {}
    # With almost no events, about one draw in ten of the transport route's is effective.
    sizes = SIZES | {"draws": 8000} if (name, route) == ("rare events", "transport") else SIZES
    case.assert_matches(marco.sample(on_route(route, case, **named), **sizes))


def regression(design, group, data, prior_sd):
    beta = numpyro.sample("beta", dist.Normal(0, prior_sd).expand([design.shape[1]]))
    sd = numpyro.sample("sd", dist.LogNormal(0, 0.5))
    white = numpyro.sample("white", dist.Normal().expand([group.max() + 1]))
    numpyro.sample("data", dist.Bernoulli(logits=design @ beta + sd * white[group]), obs=data)


def separated():
    """The second predictor is only ever seen with a response of one."""
    rng, group = np.random.default_rng(1), np.repeat(np.arange(12), 5)
    flag = rng.random(60) < 0.2
    return np.column_stack([np.ones(60), flag]), group, flag | (rng.random(60) < 0.4), 5.0


def fifty():
    rng, group = np.random.default_rng(2), np.repeat(np.arange(30), 12)
    design = rng.normal(size=(360, 50))
    logits = design @ rng.normal(0, 0.3, 50) + rng.normal(size=30)[group]
    return design, group, rng.random(360) < special.expit(logits), 0.5


def assert_agrees_with_nuts(result, model, *arguments):
    with jax.enable_x64(True):
        kernel = NUTS(model, target_accept_prob=0.9)
        nuts = MCMC(kernel, num_warmup=1000, num_samples=6000, progress_bar=False)
        nuts.run(jax.random.key(0), *arguments)
        expected = jax.device_get(nuts.get_samples(group_by_chain=True))
    for name, theirs in expected.items():
        ours, centre = result.posterior[name].values, theirs.mean(axis=(0, 1))
        for power in (1, 2):
            a, b = ((draws - centre) ** power for draws in (ours, theirs))
            error = np.hypot(marco.diagnose(a).mcse_mean, marco.diagnose(b).mcse_mean)
            assert np.abs((a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) / error).max() < 4.5
        assert marco.diagnose(ours).ess_bulk.min() > 200


@pytest.mark.whole
@pytest.mark.parametrize("route", ROUTES)
def test_separation_under_a_proper_prior_agrees_with_nuts(route):
    result = marco.sample(on_route(route, regression, *separated()), **SIZES)
    assert_agrees_with_nuts(result, regression, *separated())


@pytest.mark.whole
def test_fifty_fixed_effects_stay_in_x_and_agree_with_nuts():
    result = marco.sample(marco.from_numpyro(regression, *fifty()), **SIZES)
    assert result.posterior.attrs["route"] == "transport"
    assert result.posterior.attrs["marginalized"] == "beta, white"
    assert_agrees_with_nuts(result, regression, *fifty())


@pytest.mark.whole
def test_stochastic_volatility_on_the_sparse_solver_agrees_with_nuts():
    def volatility(returns):
        drift = numpyro.sample("drift", dist.Normal(0, 1))
        step = numpyro.sample("step", dist.LogNormal(-2, 0.4))
        shocks = numpyro.sample("shocks", dist.Normal().expand([len(returns)]))
        scale = jax.numpy.exp(step * shocks.cumsum() / 2)
        numpyro.sample("returns", dist.Normal(drift, scale), obs=returns)

    rng = np.random.default_rng(0)
    returns = rng.normal(0, np.exp(np.cumsum(rng.normal(0, 0.15, 300)) / 2))
    result = marco.sample(marco.from_numpyro(volatility, returns), **SIZES)
    attrs = result.posterior.attrs
    assert (attrs["route"], attrs["solver"]) == ("transport", "sparse")
    assert attrs["marginalized"] == "shocks"
    assert_agrees_with_nuts(result, volatility, returns)
