"""Mass that the chains' starts do not lead to is found, or its absence is warned of."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from kernels import marginals
from numpyro import sample
from scipy import special, stats
from support.checks import assert_mean

import marco


def readings(span):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, span, 30))
    return times, np.sin(2 * np.pi * times / 3.3) + 0.3 * rng.normal(size=30)


def covariance(xp, times, period):
    return xp.exp(-2 * xp.sin(np.pi * (times[:, None] - times) / period) ** 2) + 1e-6 * np.eye(30)


@cache
def periodic(span):
    """A Gaussian process with an unknown period. A longer span makes more and narrower peaks."""
    times, data = readings(span)

    def model():
        period = sample("period", dist.Uniform(2.0, 30.0))
        f = sample("f", dist.MultivariateNormal(jnp.zeros(30), covariance(jnp, times, period)))
        sample("data", dist.Normal(f, 0.3), obs=data)

    return marco.from_numpyro(model)


@cache
def by_quadrature(span):
    """The log evidence, and the chance that the period is near 3.3."""
    (times, data), count = readings(span), 40 * span
    frequencies = np.linspace(1 / 30, 1 / 2, count)
    roots = np.linalg.cholesky(
        covariance(np, times, 1 / frequencies[:, None, None]) + 0.09 * np.eye(30)
    )
    values = stats.norm.logpdf(np.linalg.solve(roots, data[:, None])).sum(axis=(1, 2))
    values -= np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    values += np.log(np.diff(frequencies)[0] / frequencies**2 / 28)
    return special.logsumexp(values), special.softmax(values) @ (abs(1 / frequencies - 3.3) < 0.1)


def with_warnings(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = call(*arguments, **options)
    return found, " ".join(str(w.message) for w in caught if w.category is marco.ConvergenceWarning)


def outcomes(span, seed):
    """Whether the draws are right, and their warning. The same for the evidence."""
    (log_evidence, chance), model = by_quadrature(span), periodic(span)
    result, warned = with_warnings(marco.sample, model, seed, conditional=False)
    near = (abs(result.posterior["period"].values - 3.3) < 0.1).astype(float)
    ess = max(marco.diagnose(near).ess_bulk, 400)
    is_right = abs(near.mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / ess) + 1e-3
    found, unsure = with_warnings(marco.evidence, model, result)
    return is_right, warned, abs(found.log_evidence - log_evidence) < 4 * found.mcse + 1e-3, unsure


@pytest.mark.slow
def test_an_unknown_period_and_its_evidence_are_right():
    assert outcomes(200, seed=1) == (True, "", True, "")


@pytest.mark.whole
@pytest.mark.parametrize(
    ("span", "seeds", "least_right"), [(20, 5, 5), (200, 20, 18), (2000, 5, 0)]
)
def test_every_seed_is_right_or_warned_of(span, seeds, least_right):
    found = np.array([list(map(bool, outcomes(span, seed))) for seed in range(seeds)])
    is_right, is_warned = found[:, ::2], found[:, 1::2]
    assert (is_right | is_warned).all()
    assert (is_right & ~is_warned).sum(axis=0).min() >= least_right


def comb(teeth):
    """Hand-written, with the data's likelihood of a frequency, so no prior is known."""
    times = np.random.default_rng(0).uniform(0, teeth, 40)
    return marco.Model(
        lambda y: 3 * jnp.sum(jnp.cos(times * (y - 1.3))) - y**2 / 2,
        lambda key, y: y,
        jax.random.normal,
    )


@pytest.mark.slow
def test_peaks_too_many_to_search_bring_a_warning_from_both_calls():
    model = comb(1e7)
    result, warned = with_warnings(marco.sample, model, conditional=False)
    assert "rugged" in warned
    assert with_warnings(marco.evidence, model, result, normalized=True)[1]


def test_fewer_peaks_are_searched_without_one():
    result, warned = with_warnings(marco.sample, comb(100), conditional=False)
    assert not warned
    assert_mean(result.posterior["y"], 1.3)


def test_a_mode_that_only_the_prior_reaches_is_found():
    """The starts are near zero. The likelihood has a twin peak at 500, which the prior likes."""
    affine = dist.transforms.AffineTransform(300.0, 200.0)

    def model():
        place = sample("place", dist.TransformedDistribution(dist.Normal(), affine))
        bumps = jnp.exp(-(place**2) / 2) + jnp.exp(-(((place - 500) / 20) ** 2) / 2)
        sample("data", dist.Normal(sample("level", dist.Normal(0, 0.1)) + bumps, 0.1), obs=1.0)

    grid = np.linspace(-1000, 2000, 60_001)
    bumps = np.exp(-(grid**2) / 2) + np.exp(-(((grid - 500) / 20) ** 2) / 2)
    chances = stats.norm.pdf(grid, 300, 200) * stats.norm.pdf(1, bumps, np.sqrt(0.02))
    result = marco.sample(marco.from_numpyro(model), conditional=False)
    far, chance = result.posterior["place"].values > 250, chances @ (grid > 250) / chances.sum()
    # The exact variance: that of the draws is too small whenever a rare event has been too rare.
    assert (ess := marco.diagnose(far).ess_bulk) > 1000
    assert abs(far.mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / ess)


FAR_APART = marginals.mixture(1, [0, 100], [1, 10], [0.3, 0.7]).model()


@pytest.mark.parametrize("kernel", ["mala", pytest.param("nuts", marks=pytest.mark.whole)])
def test_a_kernel_that_searches_nowhere_is_checked_afterwards(kernel):
    options = {"kernel": kernel, "conditional": False, "init": np.zeros(1), "warmup": 20}
    result, warned = with_warnings(marco.sample, FAR_APART, draws=4000, **options)
    assert result.posterior["y"].max() < 10
    assert "no chain visited" in warned
    # The evidence makes a search of its own, and so is right where the draws are not.
    found, warned = with_warnings(marco.evidence, FAR_APART, result, normalized=True)
    assert abs(found.log_evidence) < 4 * found.mcse
    assert "never visited" in warned


def test_a_heavy_tail_that_was_visited_brings_no_warning():
    model = marginals.student(1, 5.0).model()
    assert not with_warnings(marco.sample, model, kernel="rwm", draws=4000, conditional=False)[1]
