"""Effects that the data only bound, under a heavy-tailed scale: Laplace's approximation loses the
tail. With one Bernoulli row an effect, the data say nothing of the sd, so it keeps its prior."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats
from support.checks import assert_mean
from support.counts import on_route

import marco

ANSWERS = np.arange(60) % 2


def silent(prior=None, centred=True):
    sd = numpyro.sample("sd", prior or dist.HalfCauchy(1))
    effect = numpyro.sample("effect", dist.Normal(0, sd if centred else 1).expand([60]))
    numpyro.sample("data", dist.Bernoulli(logits=effect if centred else sd * effect), obs=ANSWERS)


def sampled(model, seed=0, **options):
    """The result, and what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = marco.sample(model, seed, progress=False, **options)
    return result, " ".join(
        str(w.message) for w in caught if w.category is marco.ConvergenceWarning
    )


def assert_has_tail(result, prior=stats.halfcauchy):
    """Each share is within 4 standard errors, for 100 effective draws at the least."""
    sd = result.posterior["sd"].values
    effective = max(marco.diagnose(np.log(sd)).ess_tail, 100)
    for share in (0.5, 0.05):
        found = np.mean(sd > prior.isf(share))
        assert abs(found - share) < 4 * np.sqrt(share * (1 - share) / effective)
    assert sd.max() > prior.isf(0.01)


@pytest.fixture(scope="module")
def by_quadrature():
    return on_route("quadrature", silent)


@pytest.mark.slow
def test_quadrature_reaches_the_tail_and_draws_the_effects_there(by_quadrature):
    result, warned = sampled(by_quadrature)
    assert (result.posterior.attrs["route"], warned) == ("quadrature", "")
    assert_has_tail(result)
    sd, effect = (result.posterior[name].values for name in ("sd", "effect"))
    assert_mean(sd > stats.halfcauchy.isf(0.01), 0.01)
    signed = (effect * (2 * ANSWERS - 1))[sd > 100] / sd[sd > 100, None]
    assert stats.kstest(signed.ravel(), "halfnorm").pvalue > 1e-3
    exact = 60 * np.log(0.5) + np.log(2 / np.pi * sd / (1 + sd**2))
    np.testing.assert_allclose(result.sample_stats["lp"], exact, atol=0.01)


@pytest.mark.slow
def test_the_transport_route_samples_again_and_reaches_the_tail():
    model = on_route("transport", silent)
    result, warned = sampled(model, chains=2, warmup=150, draws=500)
    assert "non-centred" in result.posterior.attrs["kernel_reason"]
    assert "hardly move" not in warned
    assert_has_tail(result)
    assert f"because {result.posterior.attrs['route_reason']}" in str(model)


@pytest.mark.whole
def test_a_light_tail_needs_no_second_run():
    result, warned = sampled(on_route("transport", silent, dist.HalfNormal(1)))
    assert "non-centred" not in result.posterior.attrs["kernel_reason"]
    assert not warned
    assert_has_tail(result, stats.halfnorm)


@pytest.mark.whole
def test_every_seed_is_right_or_warns_and_most_are_right(by_quadrature):
    right = 0
    for seed in range(20):
        result, warned = sampled(by_quadrature, seed, conditional=False)
        if not warned:
            assert_has_tail(result)
            right += 1
    print(f"{right} of 20 are right, with no warning")
    assert right >= 16


def in_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.HalfCauchy("sd", 1), shape=60)
        pm.Bernoulli("data", logit_p=effect, observed=ANSWERS)
    return marco.from_pymc(model)


def serial():
    """Each effect is the last one's half plus a shock, and only every tenth is seen."""
    sd = numpyro.sample("sd", dist.HalfCauchy(1))
    effect = numpyro.sample("effect", dist.ImproperUniform(dist.constraints.real, (), (600,)))
    last = jnp.concatenate([jnp.zeros(1), effect[:-1]])
    numpyro.factor("steps", dist.Normal(0.5 * last, sd).log_prob(effect).sum())
    numpyro.sample("data", dist.Bernoulli(logits=effect[::10]), obs=ANSWERS)


SIBLINGS = {
    "non-centred": (lambda: on_route("quadrature", silent, None, False), stats.halfcauchy),
    "PyMC": (in_pymc, stats.halfcauchy),
    "log-normal": (lambda: on_route("quadrature", silent, dist.LogNormal(0, 2)), stats.lognorm(2)),
    "non-centred transport": (lambda: on_route("transport", silent, None, False), stats.halfcauchy),
    "serial": (lambda: marco.from_numpyro(serial), stats.halfcauchy),
}


@pytest.mark.whole
@pytest.mark.parametrize("name", SIBLINGS)
def test_other_forms_reach_the_tail(name):
    build, prior = SIBLINGS[name]
    assert_has_tail(sampled(build(), chains=2)[0], prior)


@pytest.mark.whole
@pytest.mark.parametrize("route", ["quadrature", "transport"])
def test_counts_of_zero_keep_their_tail(route):
    def zeros():
        sd = numpyro.sample("sd", dist.HalfCauchy(1))
        effect = numpyro.sample("effect", dist.Normal(0, sd).expand([12]))
        numpyro.sample("data", dist.Poisson(0.6 * jnp.exp(effect)), obs=np.zeros(12))

    log_sd, z = np.linspace(-12, 12, 481), np.sinh(np.linspace(-14, 14, 4001)) * 2e-5
    rates = 0.6 * np.exp(np.minimum(np.exp(log_sd)[:, None] * z, 50))
    likelihood = integrate.trapezoid(np.exp(-rates) * stats.norm.pdf(z), z)
    masses = special.softmax(12 * np.log(likelihood) - np.log(np.cosh(log_sd)))
    exact = stats.rv_histogram((masses, np.exp(np.linspace(-12.025, 12.025, 482))), density=False)
    assert_has_tail(sampled(on_route(route, zeros), chains=2)[0], exact)
