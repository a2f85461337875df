"""Delayed acceptance is exact whatever the surrogate, thanks to its second stage."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support.checks import assert_mean, short_run

import marco
from marco.kernels import _delayed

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


@pytest.mark.slow
def test_without_the_second_stage_it_is_not(monkeypatch):
    def skipped(old, new, old_guess, new_guess):  # plain steps, whose guesses are zero, stay right
        return jnp.where(old_guess == 0, new - old, 0.0)

    monkeypatch.setattr(_delayed, "second_stage", skipped)
    y = sample(wrong, 8000).posterior["y"].values[..., 0]
    assert y.mean() - special.digamma(3) > 10 * marco.diagnose(y).mcse_mean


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
