"""Predictions follow their distributions, at any rate and with data missing."""

import numpy as np
import numpyro.distributions as dist
import pymc as pm
import pytest
from numpyro import sample
from scipy import stats

import marco

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_compilation")]

ROWS = 4
RATES = np.array([3.0, 1e4, 1e8, 1e11])
DATA, TRIALS = np.zeros(ROWS, int), 2 * RATES.astype(np.int64)
# Of the counts that are not zero, which leaves the first column out.
VARIANCES = {"poisson": RATES, "inflated": RATES, "negative": 2 * RATES, "binomial": RATES / 2}


def numpyro_counts():
    sample("level", dist.Normal(sample("x", dist.Normal())), obs=0.0)
    sample("poisson", dist.Poisson(RATES), obs=DATA)
    sample("inflated", dist.ZeroInflatedPoisson(0.1, RATES), obs=DATA)
    sample("negative", dist.NegativeBinomial2(RATES, RATES), obs=DATA)
    sample("binomial", dist.Binomial(TRIALS, 0.5), obs=DATA)


def pymc_counts():
    with pm.Model() as model:
        pm.Normal("level", pm.Normal("x"), observed=0.0)
        pm.Poisson("poisson", RATES, observed=DATA)
        pm.ZeroInflatedPoisson("inflated", 0.9, RATES, observed=DATA)
        pm.NegativeBinomial("negative", mu=RATES, alpha=RATES, observed=DATA)
        pm.Binomial("binomial", TRIALS, 0.5, observed=DATA)
        pm.Categorical("category", [0.7, 0.2, 0.1], observed=[0])
    return model


@pytest.mark.parametrize(
    "build", [lambda: marco.from_numpyro(numpyro_counts), lambda: marco.from_pymc(pymc_counts())]
)
def test_counts_have_their_mean_and_variance_at_any_rate(build):
    predicted = marco.sample(build(), chains=2, predictive=True).posterior_predictive
    for name, variances in VARIANCES.items():
        columns = predicted[name].values.reshape(-1, ROWS).T
        for i in range(name == "inflated", ROWS):
            z = (columns[i][(columns[i] > 0) | (i == 0)] - RATES[i]) / np.sqrt(variances[i])
            for error in (z, z**2 - 1):
                assert abs(error.mean()) < 4 * stats.sem(error), (name, RATES[i])
    if "category" in predicted:
        first = predicted["category"].values.ravel() == 0
        assert abs(first.mean() - 0.7) < 4 * stats.sem(first)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_responses_are_left_out_of_the_likelihood_and_the_predictions():
    dose, covariance = np.arange(9.0), np.eye(3) + 0.4
    response = np.where(dose == 3, np.nan, dose % 4)
    vectors = np.where(dose % 4, dose % 3, np.nan).reshape(3, 3)
    with pm.Model() as source:
        pm.Normal("response", pm.Normal("slope") * dose, 0.5, observed=response)
        pm.MvNormal("vectors", pm.Normal("mean", shape=3), covariance, observed=vectors)
    model, seen, cells = marco.from_pymc(source), dose != 3, ~np.isnan(vectors.ravel())
    first = np.outer(dose, dose) + np.eye(9) / 4
    second = np.kron(np.ones((3, 3)), np.eye(3)) + np.kron(np.eye(3), covariance)
    exact = stats.multivariate_normal(cov=first[seen][:, seen]).logpdf(response[seen])
    exact += stats.multivariate_normal(cov=second[cells][:, cells]).logpdf(vectors.ravel()[cells])
    assert float(model.log_marginal({})) == pytest.approx(exact, abs=1e-6)

    result = marco.sample(model, chains=2, draws=500, predictive=True, log_likelihood=True)
    posterior, predicted = result.posterior, result.posterior_predictive
    means = (
        posterior["slope"].values[..., None] * dose[seen],
        np.tile(posterior["mean"], 3)[..., cells],
    )
    for name, mean, sd in zip(("response", "vectors"), means, (0.5, 1.4**0.5), strict=True):
        z = (predicted[f"{name}_observed"].values - mean) / sd
        for error in (z.mean(axis=-1).ravel(), (z**2 - 1).mean(axis=-1).ravel()):
            assert abs(error.mean()) < 4 * stats.sem(error)


def test_a_distribution_that_pymc_cannot_draw_is_refused_before_sampling():
    with pm.Model() as source:
        pm.CustomDist("data", pm.Normal("x"), logp=lambda v, x: -((v - x) ** 2), observed=[1.0])
    with pytest.raises(ValueError, match=r"cannot simulate.*leave `predictive` out"):
        marco.sample(marco.from_pymc(source), predictive=True)
