"""The transport route on likelihoods that it knows nothing of, beside brute force on a grid."""

import jax
import numpy as np
import numpyro.distributions as dist
import pymc as pm
import pytest
from numpyro import sample
from scipy import special, stats
from support import counts
from support.checks import assert_mean
from support.rowwise import FAMILIES, simulated

import marco
from marco.solvers import _choice
from marco.solvers.blocked import _dense
from marco.solvers.sparse import _plan

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::marco.ConvergenceWarning")]
SIZES = [1, 2, 3, 4, 6, 8] * 2
whole = pytest.mark.whole


@pytest.mark.parametrize(
    "name", ["Student-t", *(pytest.param(n, marks=whole) for n in [*FAMILIES][1:])]
)
def test_the_default_call_matches_the_grid(name):
    problem = simulated(name, SIZES)
    model = marco.from_numpyro(problem)
    result = marco.sample(model, progress=False)
    assert result.posterior.attrs["route"] == "transport" and "route: transport" in str(model)
    problem.assert_matches(result)
    # `level` alone is Gaussian, and its marginal is still on offer.
    assert np.isfinite(model.log_marginal(model.init(jax.random.key(0))))


@whole
@pytest.mark.parametrize("solver", ["dense", "grouped", "sparse"])
def test_every_solver_serves_it(solver, monkeypatch):
    problem = simulated("zero-inflated", SIZES)
    if solver != "grouped":
        monkeypatch.setattr(_choice, "SOLVERS", [{"dense": _dense, "sparse": _plan}[solver].plan])
    result = marco.sample(marco.from_numpyro(problem, marginalize=["effect", "level"]))
    assert result.posterior.attrs["solver"] == solver
    problem.assert_matches(result)


@whole
def test_pymc_gives_the_same_posterior():
    problem = simulated("zero-inflated", SIZES)
    with pm.Model() as model:
        level, sd, r = pm.Normal("level"), pm.LogNormal("sd", 0, 0.5), pm.LogNormal("r", 0.5, 0.3)
        rate = 3 * pm.math.exp(pm.Normal("effect", level, sd, shape=12)[problem.group])
        pm.ZeroInflatedPoisson("data", 1 - 0.5 / (1 + r), rate, observed=problem.data)
    result = marco.sample(marco.from_pymc(model))
    assert result.posterior.attrs["route"] == "transport"
    problem.assert_matches(result)


@whole
def test_bounded_effects_match_their_conjugate_form():
    rng, trials = np.random.default_rng(0), np.arange(30) + 2
    data = rng.binomial(trials, rng.beta(2, 5, 30))

    def model():
        rate = sample("rate", dist.Beta(2, sample("b", dist.LogNormal(1, 1))).expand([30]))
        sample("data", dist.Binomial(trials, rate), obs=data)

    b = np.exp(np.linspace(-2, 5, 500))[:, None]
    fit = stats.betabinom.logpmf(data, trials, 2, b).sum(1) + stats.norm.logpdf(np.log(b[:, 0]), 1)
    weights, posterior = special.softmax(fit), marco.sample(marco.from_numpyro(model)).posterior
    assert posterior.attrs["marginalized"] == "rate"
    assert_mean(posterior["b"], weights @ b[:, 0], limit=4.5)
    assert_mean(posterior["rate"], weights @ ((2 + data) / (2 + b + trials)), limit=4.5)


@pytest.mark.parametrize("apart", [12.0, pytest.param(0.0, marks=whole)])
def test_one_group_with_two_modes_among_many_is_warned_of(apart, recwarn):
    """Half of the last group's data lie on each side of zero, so its sign is a toss-up."""
    group = np.repeat(np.arange(40), 8)
    data = np.random.default_rng(0).normal(0, 1, 40)[group] + np.tile([-0.2, 0.2], 160)
    data[-8:] = np.tile([-0.5, 0.5], 4) * apart

    def model():
        effect = sample("effect", dist.Normal(0, sample("sd", dist.Uniform(3, 4))).expand([40]))
        sample("data", dist.Cauchy(effect[group], 0.2), obs=data)

    last = marco.sample(
        marco.from_numpyro(model, marginalize="effect"), chains=2, draws=2000
    ).posterior["effect"][..., -1]
    said = " ".join(str(one.message) for one in recwarn)
    assert ("'effect' (element [39]) has a second mode" in said) == bool(apart), said
    assert apart or (not said and abs(last.mean()) < 0.02)


def in_pymc(problem):
    with pm.Model() as model, pytest.warns(pm.ImputationWarning):
        level, sd, r = pm.Normal("level"), pm.LogNormal("sd", 0, 0.5), pm.LogNormal("r", 0.5, 0.3)
        eta = pm.Normal("effect", level, sd, shape=12)[problem.group]
        if problem.family is FAMILIES["Laplace"]:
            pm.Laplace("data", eta, r, observed=problem.data)
        else:
            pm.Gamma("data", alpha=r, beta=r / pm.math.exp(eta), observed=problem.data)
    return marco.from_pymc(model)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("Poisson", marco.from_numpyro),
        *(
            pytest.param(name, build, marks=whole)
            for name in ("Laplace", "gamma")
            for build in (marco.from_numpyro, in_pymc)
        ),
    ],
)
def test_missing_responses_are_drawn_from_their_own_distribution(name, build):
    problem = (simulated if name in FAMILIES else counts.simulated)(name, SIZES)
    problem.data[[0, 20]] = np.nan
    result = marco.sample(build(problem), progress=False)
    problem.assert_matches(result)
    found = {key: variable.values for key, variable in result.posterior.data_vars.items()}
    seen = ~np.isnan(problem.data)
    np.testing.assert_array_equal(found["data"][2, 5, seen], problem.data[seen])
    law = problem.family.scipy(
        found["effect"][..., problem.group[~seen]], found.get("r", np.ones((1, 1)))[..., None]
    )
    z = (found["data"][..., ~seen] - law.mean()) / law.std()
    assert_mean(np.dstack([z, z**2 - 1]), 0, limit=4.5)
