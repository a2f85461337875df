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
from marco.kernels._density import HostDensity
from marco.kernels._target import Settings, Target
from marco.kernels.independence import _kernel, _pilot, _proposal, _weights
from marco.kernels.independence._proposal import Student
from marco.runtime._runtime import Runtime
from marco.sampling._evidence import integrate


def run(marginal, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", marco.ConvergenceWarning)
        result = marco.sample(marginal.model(), conditional=False, **{"draws": 5000, **options})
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
def test_without_the_fallback_hard_marginals_fail(name):
    posterior, warned = run(marginals.UNIMODAL[name], kernel="independence")
    assert not is_right(marginals.UNIMODAL[name], posterior)
    assert "covers the posterior poorly" in warned[0]


@pytest.mark.slow
def test_modes_that_nuts_cannot_cross_warn():
    """A mode far from every start, beside coordinates that defeat the fit."""
    modes, skewed = marginals.mixture(1, [0, 25], [1, 1], [0.5, 0.5]), marginals.log_gamma(24, 1.0)
    both = marginals.Marginal(25, lambda y: modes.log_density(y[:1]) + skewed.log_density(y[1:]), 0)
    posterior, warned = run(both, warmup=250, draws=500)
    assert posterior.attrs["kernel"] == "nuts"
    assert "at least 2 modes" in warned[0]


def with_a_wrong_fit(settings, part):
    """A standard normal on the host, and a fit whose proposal is `part`."""
    density = HostDensity("normal", 2, lambda y: -0.5 * np.sum(y**2, axis=1), cost=1)
    target = Target(density, Runtime(), lambda chains, _: np.outer(chains, [1, -1]))
    return target, _pilot.fit_proposal(target, settings)._replace(proposal=[part])


def test_independence_is_exact_with_a_wrong_fit_and_across_segments():
    settings = Settings(0, 4, 1000, 5000)
    target, fit = with_a_wrong_fit(settings, Student(1.0, np.ones(2), np.diag([2.0, 1.5]), 4.0))

    def in_blocks_of(steps):
        chains, blocks = _kernel.IndependenceChains(target, settings, fit, 8 * 700), []
        while sum(len(block[0].y) for block in blocks) < settings.draws:
            blocks.append(chains.advance(steps))
        paths = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
        return jax.tree.map(lambda *parts: np.stack(parts), *paths)

    y, found, _ = in_blocks_of(30)
    np.testing.assert_array_equal(y, in_blocks_of(5000).y)
    assert found["accepted"].mean() < 0.4
    assert is_right(marginals.gaussian(2), {"y": y})
    np.testing.assert_allclose(found["lp"], -0.5 * np.sum(y**2, axis=2))
    assert_mean(found["accepted"] - found["acceptance_rate"], 0)


def test_an_evidence_whose_proposal_misses_mass_warns():
    narrow, rng = Student(1.0, np.zeros(2), 0.3 * np.eye(2), 300.0), np.random.default_rng(0)
    target, fit = with_a_wrong_fit(Settings(0, 4, 1000, 1000), narrow)
    with pytest.warns(marco.ConvergenceWarning, match="weights are unreliable"):
        integrate(target, fit, 4000, rng, rng.normal(size=(2000, 2)))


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
