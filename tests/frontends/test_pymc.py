"""PyMC's models give the marginals that NumPyro's do, and keep their names."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
import pytest
from numpyro import sample
from scipy import special, stats
from support.checks import assert_mean
from support.intercepts import (
    DOSE,
    GROUP,
    POINT,
    RESPONSE,
    intercepts,
    log_marginal,
    posterior_grid,
)
from support.oracle import some_y

import marco

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.linspace(0, 3, 7)
SQUARES = (TIMES[:, None] - TIMES) ** 2


def pymc_intercepts(group=GROUP, response=RESPONSE, effects=pm.Normal, slope=None):
    with pm.Model(coords={"clinic": list("abcdefgh"), "row": range(48)}) as model:
        dose = pm.Data("dose", DOSE, dims="row")
        slope = slope("slope") if slope else pm.Normal("slope", 0, 5)
        tau, noise = pm.HalfNormal("tau", 2, initval=1.5), pm.HalfNormal("noise", 2)
        a = effects("a", sigma=tau, dims="clinic")
        pm.Deterministic("ratio", a / tau, dims="clinic")
        dims = "row" if np.ndim(response) == 1 else None
        pm.Normal("response", a[group] + slope * dose, noise, observed=response, dims=dims)
    return model


def pymc_process():
    with pm.Model() as model:
        length, noise = pm.LogNormal("length", 0, 0.7), pm.Uniform("noise", 0.1, 2)
        covariance = pm.math.exp(-SQUARES / length**2) + 1e-6 * np.eye(7)
        f = pm.MvNormal("f", pm.Normal("level", 1, 2) * np.ones(7), covariance)
        pm.Normal("data", f, noise, observed=RESPONSE[:7])
    return model


def process():
    length, noise = sample("length", dist.LogNormal(0, 0.7)), sample("noise", dist.Uniform(0.1, 2))
    covariance = jnp.exp(-SQUARES / length**2) + 1e-6 * np.eye(7)
    f = sample("f", dist.MultivariateNormal(sample("level", dist.Normal(1, 2)), covariance))
    sample("data", dist.Normal(f, noise), obs=RESPONSE[:7])


def pymc_walk():
    with pm.Model() as model:
        step, drift = pm.Exponential("step", 2.0), pm.StudentT("drift", nu=4)
        level = pm.Deterministic("level", (drift + step * pm.Normal("z", shape=7)).cumsum())
        pm.Potential("tie", -0.5 * level[-1] ** 2)
        pm.LogNormal("data", level, 0.4, observed=np.exp(RESPONSE[:7]))
    return model


def walk():
    step, drift = sample("step", dist.Exponential(2.0)), sample("drift", dist.StudentT(4))
    level = jnp.cumsum(drift + step * sample("z", dist.Normal().expand([7])))
    sample("tie", dist.Unit(-0.5 * level[-1] ** 2), obs=np.empty(0))
    sample("data", dist.LogNormal(level, 0.4), obs=np.exp(RESPONSE[:7]))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("build", "program"),
    [(pymc_intercepts, intercepts), (pymc_process, process), (pymc_walk, walk)],
)
def test_both_languages_give_one_marginal(build, program):
    ours, theirs = marco.from_pymc(build()), marco.from_numpyro(program)
    for y in some_y(theirs, 3):
        assert float(ours.log_marginal(y)) == pytest.approx(float(theirs.log_marginal(y)), abs=1e-7)


@pytest.mark.slow
def test_names_axes_and_groups_carry_over():
    source = pymc_intercepts()
    model = marco.from_pymc(source, marginalize=[source["a"], "slope"])
    source.set_data("dose", 0 * DOSE)  # too late to matter
    result = marco.sample(model, init={"tau": 2.0}, log_likelihood=True, predictive=True)
    posterior = result.posterior
    assert set(posterior.data_vars) == {"a", "ratio", "slope", "noise", "tau"}
    np.testing.assert_allclose(
        posterior["ratio"].sel(clinic="b"), posterior["a"][..., 1] / posterior["tau"]
    )
    assert result.observed_data["response"].dims == ("row",)
    mean = posterior["a"].values[..., GROUP] + posterior["slope"].values[..., None] * DOSE
    noise = posterior["noise"].values[..., None]
    exact = stats.norm.logpdf(RESPONSE, mean, noise)
    np.testing.assert_allclose(result.log_likelihood["response"], exact, atol=1e-6)
    z = (result.posterior_predictive["response"].values - mean) / noise
    assert_mean(np.stack([z, z**2 - 1, z * np.roll(z, 1, 1)], axis=-1).mean(axis=2), 0)
    found = marco.evidence(model, result)
    assert abs(found.log_evidence - special.logsumexp(posterior_grid()[2])) < 4 * found.mcse


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_zero_sum_prior_and_missing_data_are_gaussian():
    seen = np.arange(48) % 5 > 0
    source = pymc_intercepts(response=np.where(seen, RESPONSE, np.nan), effects=pm.ZeroSumNormal)
    exact = log_marginal(**POINT, rows=seen, effects=np.eye(8) - 1 / 8)
    assert float(marco.from_pymc(source).log_marginal(POINT)) == pytest.approx(exact, abs=1e-6)


@pytest.mark.slow
def test_slips_are_refused_as_they_are_for_numpyro():
    with pytest.raises(ValueError, match=r"Index 8 is past the end of 'a'"):
        marco.from_pymc(pymc_intercepts(GROUP + 1))
    with pytest.raises(ValueError, match=r"site 'response'.*broadcast.*ravel"):
        marco.from_pymc(pymc_intercepts(response=RESPONSE[:, None]))
    with pytest.raises(ValueError, match="prior of 'slope' is improper"):
        marco.evidence(marco.from_pymc(pymc_intercepts(slope=pm.Flat)), None)
    with pytest.raises(TypeError, match=r"pymc\.Model"):
        marco.from_pymc(intercepts)


@pytest.mark.whole
def test_jax_is_left_as_it_was_until_the_user_asks_pytensor_for_it():
    program = """
import os, jax, pymc as pm, marco
with pm.Model() as model:
    pm.Normal("data", pm.Normal("x"), observed=[1.0, 2.0])
flags = os.environ.get("XLA_FLAGS")
marco.sample(marco.from_pymc(model), predictive=True)
assert jax.numpy.ones(1).dtype == "float32" and os.environ.get("XLA_FLAGS") == flags
assert model.compile_logp(mode="JAX")({"x": 0.0}).dtype == "float64"
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::marco.ConvergenceWarning")
@pytest.mark.parametrize(
    ("noise", "data"),
    [(1.0, [0.5, 1.0]), pytest.param(0.1, [-1.0, 0.05], marks=pytest.mark.whole)],
    ids=["spread out", "opposite its prior's mean"],
)
def test_an_angle_has_the_posterior_and_the_evidence_of_one_turn(noise, data):
    with pm.Model() as source:
        angle = pm.VonMises("angle", 0, 1)
        point = pm.math.stack([pm.math.cos(angle), pm.math.sin(angle)])
        pm.Normal("data", pm.Normal("level", 0, noise) + point, noise, observed=data)
    model = marco.from_pymc(source)
    result = marco.sample(model)
    grid = np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    points = np.stack([np.cos(grid), np.sin(grid)], axis=-1)
    likelihood = stats.multivariate_normal(data, noise**2 * (np.eye(2) + 1)).pdf(points)
    joint = stats.vonmises(1).pdf(grid) * likelihood
    angles = result.posterior["angle"].values
    assert_mean(np.stack([np.cos(angles), np.sin(angles)], axis=-1), joint @ points / joint.sum())
    found = marco.evidence(model, result)
    assert abs(found.log_evidence - np.log(2 * np.pi * joint.mean())) < 4 * found.mcse < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
def test_named_dimensions_give_the_same_marginal():
    import pymc.dims as pmd

    with pm.Model(coords={"clinic": range(8), "row": range(48)}) as source:
        dose, group = pmd.Data("dose", DOSE, dims="row"), pmd.Data("group", GROUP, dims="row")
        tau, noise = pmd.HalfNormal("tau", 2), pmd.HalfNormal("noise", 2)
        a = pmd.ZeroSumNormal("a", tau, core_dims="clinic", dims="clinic")
        mean = a.isel(clinic=group) + pmd.Normal("slope", 0, 5) * dose
        pmd.Normal("response", mean, noise, observed=pmd.as_xtensor(RESPONSE, dims=("row",)))
    exact = log_marginal(**POINT, effects=np.eye(8) - 1 / 8)
    assert float(marco.from_pymc(source).log_marginal(POINT)) == pytest.approx(exact, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_an_intercept_that_bambi_has_centred_is_warned_of():
    import bambi

    def build(**options):
        frame = pd.DataFrame({"dose": DOSE + 10, "response": RESPONSE})
        formula = bambi.Model("response ~ dose", frame, **options)
        formula.set_alias({"Intercept": "base"})
        formula.build()
        return marco.from_pymc(formula.backend.model)

    with pytest.warns(UserWarning, match="'base' is the intercept at their means"):
        build()
    build(center_predictors=False)
