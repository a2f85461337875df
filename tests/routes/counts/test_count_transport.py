"""The transport route: what it offers, what it refuses, and when it warns."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support.checks import assert_mean, short_run
from support.counts import on_route, simulated

import marco

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::marco.ConvergenceWarning")]

FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


@pytest.fixture(scope="module")
def intercepts():
    case = simulated("Poisson", [1, 2, 1, 5, 1, 1, 2, 3], level=-1.5, sd=1.5, log_sd=(0.4, 0.4))
    return case, on_route("transport", case)


def test_the_posterior_is_that_of_a_grid(intercepts):
    case, model = intercepts
    result = marco.sample(model, chains=2, warmup=300, draws=2500, log_likelihood=True)
    assert result.posterior.attrs["route"] == "transport"
    case.assert_matches(result)
    rate = 2.5 * np.exp(result.posterior["effect"].values[..., case.group])
    np.testing.assert_allclose(result.log_likelihood["data"], stats.poisson.logpmf(case.data, rate))


def test_a_seed_fixes_the_draws_wherever_they_are_kept(intercepts, tmp_path):
    def run(seed, **options):
        return short_run(intercepts[1], seed, kernel="auto", draws=30, **options).posterior

    first = run(1)
    np.testing.assert_array_equal(run(1, store=tmp_path / "x")["effect"], first["effect"])
    alone = run(1, conditional=False)
    assert "effect" not in alone
    np.testing.assert_array_equal(alone["sd"], first["sd"])
    assert not np.array_equal(run(2)["sd"], first["sd"])


def test_what_needs_the_marginal_is_refused_with_the_reason(intercepts):
    _, model = intercepts
    result, y = short_run(model, kernel="auto", draws=10), {"sd": 0.0}
    for request in (
        lambda: model.log_marginal(y),
        lambda: model.sample_conditional(jax.random.key(0), y),
        lambda: marco.evidence(model, result),
        lambda: marco.sample(model, method="oneblock"),
        lambda: marco.sample(model, kernel="nuts"),
    ):
        with pytest.raises(ValueError, match="takes the transport route"):
            request()


@pytest.mark.whole
def test_the_joint_method_applies(intercepts):
    case, model = intercepts
    case.assert_matches(marco.sample(model, method="joint", chains=2, draws=4000))


def rates(counts):
    log_rate = numpyro.sample("log_rate", FLAT.expand([len(counts)]))
    numpyro.sample("counts", dist.Poisson(jnp.exp(log_rate)), obs=counts)


@pytest.mark.whole
def test_a_flat_prior_gives_the_gamma_posterior_with_nothing_in_y():
    counts = np.array([1, 4, 30])
    result = marco.sample(marco.from_numpyro(rates, counts), chains=2, draws=4000)
    draws = result.posterior["log_rate"].values
    assert_mean(draws, special.digamma(counts))
    assert_mean(np.exp(draws), counts)


def separated(group, untreated=0.0):
    """Everybody who was treated has responded."""
    treated, row = np.arange(40) % 3 == 0, np.arange(40)
    level, gain = numpyro.sample("level", FLAT), numpyro.sample("gain", FLAT)
    sd = numpyro.sample("sd", dist.HalfNormal(1.0))
    effect = numpyro.sample("effect", dist.Normal(0, sd).expand([8]))
    logits = level + gain * np.where(treated, 1, untreated) + effect[group]
    numpyro.sample("data", dist.Bernoulli(logits=logits), obs=treated | (row % 2 == 0))


@pytest.mark.usefixtures("quick_compilation")
def test_separation_under_a_flat_prior_is_refused():
    with pytest.raises(ValueError, match=r"improper.*'gain'.*proper prior"):
        marco.sample(on_route("transport", separated, np.arange(40) // 5))


@pytest.mark.whole
@pytest.mark.parametrize("untreated", [0.0, -1.0], ids=["along an axis", "across two"])
def test_separation_under_a_flat_prior_is_refused_where_the_effects_are_grouped(untreated):
    model = marco.from_numpyro(separated, np.arange(40) // 5, untreated)
    assert "route: transport" in str(model)
    with pytest.raises(ValueError, match=r"improper.*'(gain|level)'.*proper prior"):
        marco.sample(model)


@pytest.mark.whole
def test_a_flat_prior_that_the_data_pin_down_keeps_the_quadrature_route():
    def model():
        level, sd = numpyro.sample("level", FLAT), numpyro.sample("sd", dist.HalfNormal(1.0))
        effect = numpyro.sample("effect", dist.Normal(0, sd).expand([8]))
        logits = level + effect[np.arange(40) // 5]
        numpyro.sample("data", dist.Bernoulli(logits=logits), obs=np.arange(40) % 3 == 0)

    assert "route: quadrature" in str(marco.from_numpyro(model))


@pytest.mark.whole
def test_a_flat_prior_on_a_log_scale_warns():
    def model():
        sd = jnp.exp(numpyro.sample("log_sd", FLAT))
        white = numpyro.sample("white", dist.Normal().expand([5]))
        numpyro.sample("counts", dist.Poisson(3 * jnp.exp(sd * white)), obs=np.arange(1, 6))

    with pytest.warns(marco.ConvergenceWarning, match=r"improper.*'log_sd'"):
        marco.sample(on_route("transport", model), chains=2, warmup=200, draws=200)


@pytest.mark.whole
def test_an_approximation_that_is_too_poor_warns_and_names_the_cure():
    def model():
        sds = numpyro.sample("sds", dist.HalfCauchy(3.0).expand([30]))
        effect = numpyro.sample("effect", dist.Normal(0, sds))
        numpyro.sample("data", dist.Bernoulli(logits=effect), obs=np.arange(30) % 2)

    with pytest.warns(marco.ConvergenceWarning, match="too poor.*`marginalize`"):
        marco.sample(on_route("transport", model), chains=2, warmup=200, draws=500)


@pytest.mark.whole
def test_the_example_maps_the_risks_with_honest_intervals(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "disease_map.py"))
    found["plt"].close("all")
    assert (tmp_path / "disease_map.png").stat().st_size > 10_000
    low, high = np.quantile(found["risk"], [0.05, 0.95], axis=(0, 1))
    assert 0.84 < np.mean((low < found["truth"]) & (found["truth"] < high)) < 0.97
