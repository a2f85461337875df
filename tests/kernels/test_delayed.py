"""Delayed acceptance is exact whatever the surrogate, thanks to its second stage."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support.checks import assert_mean, short_run

import marco
from marco.kernels._stages import first_stage, second_stage

SCALE = 1e-4  # of the second coordinate
pytestmark = pytest.mark.usefixtures("quick_compilation")


def exact(y):
    """The logarithm of a gamma(3), and a narrow normal around it."""
    return 3 * y[0] - jnp.exp(y[0]) - 0.5 * (y[1] / SCALE - y[0]) ** 2


def wrong(y):
    """Off centre by an sd, too narrow, and with no correlation."""
    return -0.5 * ((y[0] - 1.5) / 0.5) ** 2 - 0.5 * (y[1] / SCALE - 1.5) ** 2


def partial(y):
    """Not even defined on a sixth of the mass."""
    return jnp.where(y[0] > 0.3, wrong(y), jnp.nan)


def flat(y):
    return 0.0


def sample(surrogate, draws):
    def init(key):
        return jax.random.normal(key, (2,)) * jnp.array([1, SCALE])

    model = marco.Model(exact, lambda key, y: y[0], init, log_surrogate=surrogate)
    return short_run(model, kernel="auto", chains=4, warmup=1000, draws=draws, conditional=False)


def assert_exact(result):
    y = result.posterior["y"].values / [1, SCALE]
    assert_mean(y, special.digamma(3))
    assert_mean((y - special.digamma(3)) ** 2, special.polygamma(1, 3) + np.array([0, 1]))
    assert_mean(y[..., 0] < 0.3, special.gammainc(3, np.exp(0.3)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "surrogate", [wrong, *(pytest.param(f, marks=pytest.mark.whole) for f in (partial, flat))]
)
def test_a_wrong_surrogate_leaves_the_chain_exact(surrogate):
    result = sample(surrogate, 8000)
    assert result.posterior.attrs["kernel"] == "delayed"
    assert (result.sample_stats["n_steps"] > 0).mean() > 0.08
    assert_exact(result)


def test_exact_draws_stay_exact_only_with_the_second_stage():
    rng, count = np.random.default_rng(0), 20_000

    def guess(y):
        return np.where(y[0] > 0.3, -0.5 * ((y[0] - 1.5) / 0.5) ** 2, np.nan)

    def propose(stride, y):
        return y + rng.standard_normal(y.shape), rng.random(count)

    start = np.log(rng.standard_gamma(3, (1, count)))
    walk = first_stage(guess, propose, start, guess(start), 6)
    rise = 3 * (walk.end - start) - np.exp(walk.end) + np.exp(start)
    accepted = rng.random(count) < second_stage(walk, rise[0])
    assert accepted.mean() > 0.3 and not walk.moved[start[0] <= 0.3].any()
    levels = special.gammainc(3, np.exp([np.where(accepted, walk.end, start)[0], walk.end[0]]))
    assert stats.kstest(levels[0], "uniform").pvalue > 0.001
    assert stats.kstest(levels[1], "uniform").pvalue < 1e-10


@pytest.mark.whole
def test_a_good_surrogate_gives_many_effective_draws_for_each_value():
    result = sample(lambda y: 0.9 * exact(y), 2000)
    assert_exact(result)
    ess = marco.diagnose(result.posterior["y"].values).ess_bulk.min()
    assert ess > 0.45 * result.sample_stats["evaluated"].sum()  # a tuned random walk has 0.13


def test_bad_surrogates_are_refused():
    model = marco.models.funnel(2, 1.0)
    with pytest.raises(TypeError, match="`log_surrogate` is a float"):
        dataclasses.replace(model, log_surrogate=1.0)
    with pytest.raises(ValueError, match="`log_surrogate` must return a scalar"):
        marco.sample(dataclasses.replace(model, log_surrogate=lambda y: jnp.ones(2)))
    with pytest.raises(ValueError, match="Pass `log_surrogate`"):
        marco.sample(model, kernel="delayed")
