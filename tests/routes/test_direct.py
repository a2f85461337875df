"""Models with nothing to integrate out, and the choice between a route and NUTS on the joint."""

import numpy as np
import numpyro.distributions as dist
import pymc as pm
import pytest
from numpyro import sample
from scipy import special, stats
from support.checks import assert_mean

import marco
from marco.kernels import _metric
from marco.kernels._density import HostDensity
from marco.kernels._target import Settings, Target
from marco.kernels.modes._search import find_modes
from marco.runtime._runtime import Runtime

pytestmark = pytest.mark.filterwarnings("error::marco.ConvergenceWarning")

COUNTS = np.random.default_rng(0).poisson(4, 30)


def in_numpyro(counts=COUNTS):
    return marco.from_numpyro(
        lambda: sample("count", dist.Poisson(sample("rate", dist.Gamma(2, 1))), obs=counts)
    )


def in_pymc():
    with pm.Model() as model:
        pm.Poisson("count", pm.Gamma("rate", 2, 1), observed=COUNTS)
    return marco.from_pymc(model)


@pytest.mark.slow
@pytest.mark.parametrize("build", [in_numpyro, pytest.param(in_pymc, marks=pytest.mark.whole)])
def test_a_conjugate_model_has_its_posterior_predictions_and_evidence(build, tmp_path):
    model, shape, rate = build(), 2 + COUNTS.sum(), 1 + len(COUNTS)
    assert "route: direct" in str(model) and "refused" not in str(model)
    assert "rate is constrained to Positive" in str(model)
    result = marco.sample(model, log_likelihood=True, predictive=True, store=tmp_path)
    draws = result.posterior["rate"].values
    assert result.posterior.attrs["route"] == "direct"
    assert_mean(draws, shape / rate)
    assert_mean(result.posterior_predictive["count"], shape / rate, limit=4.5)
    expected = stats.poisson.logpmf(COUNTS, draws[..., None])
    np.testing.assert_allclose(result.log_likelihood["count"], expected)
    exact = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(COUNTS + 1).sum()
    found = marco.evidence(model, result)
    assert abs(found.log_evidence - exact) < 4 * found.mcse < 0.1


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("bad", [np.nan, -1, 2.5])
def test_bad_data_are_still_refused_by_their_site(bad):
    with pytest.raises(ValueError, match=r"'count' \(Poisson\).*first at \[7\].*mask"):
        in_numpyro(np.where(np.arange(30) == 7, bad, COUNTS))


def long_y(**options):
    """Each of 60 Gaussian effects has its own scale, and a dense design ties them together."""
    rng = np.random.default_rng(0)
    design = np.linalg.qr(rng.normal(size=(400, 60))).Q
    data = design @ rng.normal(0, 1.5, 60) + rng.normal(size=400)

    def model():
        scale = sample("scale", dist.LogNormal(0, 0.3).expand([60]))
        mean = design @ (scale * sample("raw", dist.Normal().expand([60])))
        sample("data", dist.Normal(mean), obs=data)

    grid = np.linspace(-1.5, 1.5, 301)[:, None]
    fit = stats.norm.logpdf(data @ design, 0, np.hypot(1, np.exp(grid))) - grid**2 / 0.18
    return marco.from_numpyro(model, **options), np.exp(grid[:, 0]) @ special.softmax(fit, axis=0)


@pytest.mark.slow
def test_nuts_on_the_joint_takes_over_where_it_is_cheaper_and_a_seed_fixes_that(capsys):
    model, expected = long_y()
    first, again = (marco.sample(model, chains=2, progress=True).posterior for _ in range(2))
    assert "route: gaussian" in str(model) and "tuning NUTS" in capsys.readouterr().err
    assert (first.attrs["route"], first.attrs["marginalized"]) == ("direct", "")
    assert_mean(first["scale"], expected, limit=4.5)
    np.testing.assert_array_equal(first["raw"], again["raw"])


@pytest.mark.whole
def test_sites_that_the_user_names_stay_marginalised():
    model, expected = long_y(marginalize=["raw"])
    posterior = marco.sample(model, chains=2).posterior
    assert posterior.attrs["route"] == "gaussian"
    assert_mean(posterior["scale"], expected, limit=4.5)


def test_a_search_by_differences_grows_with_the_length_of_y_and_not_its_square():
    def values_taken(dim):
        rng, count, sds = np.random.default_rng(0), [], np.geomspace(0.1, 3, dim)

        def density(points):
            count.append(len(points))
            return -np.sum((points / sds) ** 2, axis=1) / 2

        target = Target(
            HostDensity("", dim, density), Runtime(), lambda c, _: rng.normal(size=(len(c), dim))
        )
        (mode,), _ = find_modes(target, Settings(0, 4, 1000, 1000), rng)
        np.testing.assert_allclose(mode.sds, sds, rtol=0.05)
        return sum(count)

    assert values_taken(240) < 3 * 4 * values_taken(60) / 1.5


@pytest.mark.parametrize("dim", [6, 300])
def test_the_metric_whitens_a_gaussian_from_few_draws(dim):
    rng = np.random.default_rng(0)
    along = np.ones(dim) / np.sqrt(dim)
    root = np.geomspace(1e-3, 1e3, dim)[:, None] * (np.eye(dim) - 0.97 * np.outer(along, along))
    z = rng.normal(size=(2, 50, dim))
    metric = _metric.fitted(z @ root.T, -z @ np.linalg.inv(root), _metric.diagonal(along), False)
    whitened = np.linalg.solve(root, np.column_stack([metric.times(one) for one in np.eye(dim)]))
    assert np.linalg.cond(whitened) < (1.01 if dim == 6 else 6)  # the right scales alone leave 33
    np.testing.assert_allclose(metric.inverse_transposed(metric.transposed(z[0, 0])), z[0, 0])
