"""`auto` must be right out to the 1% tails, on marginals chosen to defeat a fitted proposal."""

import warnings

import jax
import numpy as np
import pytest
from blackjax.diagnostics import psis_weights
from kernels import marginals
from scipy import stats
from support.checks import assert_mean, short_run

import marco
from marco.kernels.independence import _kernel, _pilot, _proposal, _weights
from marco.kernels.independence._proposal import Student


def run(marginal, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", marco.ConvergenceWarning)
        result = marco.sample(marginal.model(), draws=5000, conditional=False, **options)
    warned = [str(w.message) for w in caught if w.category is marco.ConvergenceWarning]
    return result.posterior, warned


def is_right(marginal, posterior):
    error, ess = marginals.cdf_errors(marginal, posterior["y"])
    return error < 4.5 and ess > 500


LONG = ("high-dimensional", "one heavy tail in twenty", "a thin curved ridge")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.whole] * (name in LONG))
        for name in (*marginals.UNIMODAL, *marginals.MULTIMODAL)
    ],
)
def test_auto_is_right_without_a_warning(name):
    marginal = {**marginals.UNIMODAL, **marginals.MULTIMODAL}[name]
    posterior, warned = run(marginal)
    assert is_right(marginal, posterior)
    assert not warned
    verdict = {"independence": "is good", "nuts": "is poor"}[posterior.attrs["kernel"]]
    assert verdict in posterior.attrs["kernel_reason"]
    assert "Pareto k" in posterior.attrs["kernel_reason"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("high-dimensional", marks=pytest.mark.whole),
        "high-dimensional and badly scaled",
    ],
)
def test_without_the_fallback_hard_marginals_fail(name, monkeypatch):
    monkeypatch.setattr(_weights.WeightSummary, "good", True)
    posterior, warned = run(marginals.UNIMODAL[name])
    assert posterior.attrs["kernel"] == "independence"
    assert not is_right(marginals.UNIMODAL[name], posterior)
    assert "covers the posterior poorly" in warned[0]


@pytest.mark.slow
def test_modes_that_nuts_cannot_cross_warn(monkeypatch):
    monkeypatch.setattr(_weights.WeightSummary, "good", False)
    # Every chain stays in one mode, so R-hat sees nothing.
    posterior, warned = run(marginals.MULTIMODAL["a mode far from every start"])
    assert marco.diagnose(posterior["y"]).rhat.max() < 1.01
    assert "at least 2 modes" in warned[0]


def test_independence_is_exact_with_a_wrong_fit_and_across_segments(monkeypatch):
    def wrong(target, settings):
        fit = _pilot.fit_proposal(target, settings)
        return fit._replace(proposal=[Student(1.0, np.ones(2), np.diag([2.0, 1.5]), 4.0)])

    monkeypatch.setattr(_kernel, "fit_proposal", wrong)
    monkeypatch.setattr(_kernel, "SEGMENT_NUMBERS", 8 * 7)
    result = marco.sample(marginals.gaussian(2).model(), kernel="independence", draws=5000)
    y, sample_stats = result.posterior["y"].values, result.sample_stats
    assert sample_stats["accepted"].mean() < 0.4
    assert is_right(marginals.gaussian(2), result.posterior)
    np.testing.assert_allclose(sample_stats["lp"], -0.5 * np.sum(y**2, axis=2))
    assert_mean(sample_stats["accepted"] - sample_stats["acceptance_rate"], 0)


@pytest.mark.slow
def test_size_limit_of_the_fit():
    model = marginals.gaussian(_pilot.MOST_DIMENSIONS + 1).model()
    with pytest.raises(ValueError, match="at most 500 dimensions"):
        marco.sample(model, kernel="independence")
    assert "too many" in short_run(model, kernel="auto").posterior.attrs["kernel_reason"]


def test_proposal_draws_follow_its_density():
    factor = np.array([[1.0, 0], [0.8, 0.5]])
    core = [Student(0.6, np.zeros(2), factor, 5.0), Student(0.4, np.ones(2), 2 * factor, 30.0)]
    points = np.random.default_rng(0).standard_normal((5, 2))
    expected = sum(
        part.weight
        * stats.multivariate_t(part.mean, part.factor @ part.factor.T, part.df).pdf(points)
        for part in core
    )
    np.testing.assert_allclose(np.exp(_proposal.log_density(core, points)), expected)
    for mixture in (_proposal.defended(core), _proposal.overdispersed(core)):
        draws = _proposal.draw(mixture, np.random.default_rng(1), 200_000)
        log_weights = stats.norm.logpdf(draws).sum(axis=1) - _proposal.log_density(mixture, draws)
        assert_mean(np.exp(log_weights)[None], 1)


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_evidence_matches_blackjax_and_brute_force(k):
    weights = stats.genpareto(k).rvs(2500, random_state=0)
    evidence = _weights.weigh(np.log(weights))
    with jax.enable_x64(True):
        assert evidence.pareto_k == pytest.approx(jax.jit(psis_weights)(np.log(weights))[1])
    pairs = np.minimum.outer(weights, weights).mean() / weights.mean()
    assert evidence.acceptance == pytest.approx(pairs)
    assert evidence.heavy_tailed == (k > 0.7)
