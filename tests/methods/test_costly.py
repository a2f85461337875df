"""A costly marginal is fitted from few values, and each factorisation serves a draw of x too."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.fft import dct
from scipy.special import softmax

import marco
from marco.kernels.independence import _profiles
from marco.kernels.modes._mode import Mode
from marco.methods import _reuse
from marco.solvers.sparse import _inline, _system

pytestmark = pytest.mark.usefixtures("quick_compilation")

SIZE = 400
DATA = np.cumsum(np.random.default_rng(0).normal(0, 0.02, SIZE))
DATA += np.random.default_rng(1).normal(size=SIZE)
RUN = {"chains": 2, "draws": 600, "progress": False}


def log_joint(x, y):
    """A walk so faint that the posterior of its log scale has a long tail."""
    step, noise = jnp.exp(y)
    prior = jnp.sum(y - jnp.exp(2 * y) / 2) + norm.logpdf(jnp.diff(x), 0, step).sum()
    return prior + norm.logpdf(DATA, x, noise).sum()


def exact_marginal(step, noise):
    """Cosines diagonalise the walk. Also the gain and the conditional variance of each."""
    roughness = (2 - 2 * np.cos(np.pi * np.arange(SIZE) / SIZE)) / np.exp(2 * step)[..., None]
    variance = 1 / (roughness + np.exp(-2 * noise)[..., None])
    gain = variance * np.exp(-2 * noise)[..., None]
    misfit = np.sum((1 - gain) * dct(DATA, norm="ortho") ** 2, axis=-1) * np.exp(-2 * noise)
    prior = step + noise - (np.exp(2 * step) + np.exp(2 * noise)) / 2
    value = prior - (SIZE - 1) * step - SIZE * noise + (np.log(variance).sum(axis=-1) - misfit) / 2
    return value, gain, variance


@pytest.fixture(scope="module", autouse=True)
def on_the_host():
    """Where factorisations can be counted."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_inline, "MOST_OPERATIONS", -1)
        yield


@pytest.fixture(scope="module")
def model():
    return marco.from_joint(log_joint, DATA, lambda key: jax.random.normal(key, (2,)))


@pytest.fixture(scope="module")
def counted(model):
    """A run, and how many factorisations it made."""
    calls, factorise = [], _system.System.factorise
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R-hat is 1.01")  # the largest of 400, on a short run
        patch.setattr(_system.System, "factorise", lambda *a: calls.append(1) or factorise(*a))
        return marco.sample(model, **RUN), len(calls)


@pytest.mark.slow
def test_the_posterior_matches_quadrature(counted):
    posterior = counted[0].posterior
    assert (posterior.attrs["solver"], posterior.attrs["kernel"]) == ("sparse", "independence")
    grid = np.stack(np.meshgrid(np.linspace(-16, 0, 100), np.linspace(-0.4, 0.3, 40)))
    chances = softmax(exact_marginal(*grid)[0])
    y = posterior["y"].values
    for power in (1, 2):
        error = (y**power).mean(axis=(0, 1)) - np.sum(chances * grid**power, axis=(1, 2))
        assert (np.abs(error) < 4 * marco.diagnose(y**power).mcse_mean).all()
    # Each x is a fresh draw at its own y, whether or not that was accepted.
    _, gain, variance = exact_marginal(y[..., 0], y[..., 1])
    waves = dct(posterior["x"].values, norm="ortho")
    white = ((waves - gain * dct(DATA, norm="ortho")) / np.sqrt(variance)).ravel()
    assert abs(white.mean()) < 4 / np.sqrt(white.size)
    assert abs(white.var() - 1) < 4 * np.sqrt(2 / white.size)
    assert abs(np.mean(white[SIZE:] * white[:-SIZE])) < 4 / np.sqrt(white.size)


@pytest.mark.slow
def test_a_draw_costs_one_factorisation_and_the_fit_few(counted):
    result, factorisations = counted
    assert factorisations < 1200 + 500
    assert result.sample_stats["accepted"].mean() > 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning")
def test_the_draws_are_those_of_a_second_pass(model, counted):
    ours, theirs = counted[0], marco.sample(model, method="oneblock", **RUN)
    moved = ours.sample_stats["accepted"].values
    np.testing.assert_array_equal(ours.posterior["y"], theirs.posterior["y"])
    x, expected = (result.posterior["x"].values[moved] for result in (ours, theirs))
    np.testing.assert_allclose(x, expected, atol=1e-8)


def test_a_failure_in_one_step_ends_the_run(model, monkeypatch):
    factorise, calls = _reuse.ReusedFactor.factorise, iter(range(10**6))

    def failing(source, position):
        if next(calls) == 5:
            raise MemoryError("in the sixth")
        return factorise(source, position)

    monkeypatch.setattr(_reuse.ReusedFactor, "factorise", failing)
    with pytest.raises(MemoryError, match="in the sixth"):
        marco.sample(model, **RUN)


def test_with_nothing_in_y_one_factorisation_serves_every_draw(monkeypatch):
    y = np.array([-3.0, 0.1])
    fixed = marco.from_joint(lambda x, _: log_joint(x, y), DATA, lambda key: {})
    calls, factorise = [], _system.System.factorise
    monkeypatch.setattr(_system.System, "factorise", lambda *a: calls.append(1) or factorise(*a))
    x, (_, gain, variance) = marco.sample(fixed, **RUN).posterior["x"].values, exact_marginal(*y)
    white = (dct(x, norm="ortho") - gain * dct(DATA, norm="ortho")) / np.sqrt(variance)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
    assert len(calls) == 1


@pytest.mark.parametrize(("step", "factorisations"), [(-3.0, 1), (-13.0, 6)])
def test_the_gradient_takes_differences_only_where_the_inverse_has_lost_its_digits(
    model, step, factorisations, monkeypatch
):
    y, steps = np.array([step, 0.1]), 1e-5 * np.eye(2)
    calls, factorise = [], _system.System.factorise
    monkeypatch.setattr(_system.System, "factorise", lambda *a: calls.append(1) or factorise(*a))
    exact = (exact_marginal(*(y + steps).T)[0] - exact_marginal(*(y - steps).T)[0]) / 2e-5
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.grad(model.log_marginal)(y), exact, rtol=1e-4)
    assert len(calls) == factorisations


def test_draws_where_digits_are_lost_bring_a_warning(model, monkeypatch):
    draws = np.column_stack([np.linspace(-15, -3, 20), np.zeros(20)])
    with warnings.catch_warnings(action="error"):
        model.log_marginal.strategy.check(draws)
    monkeypatch.setattr(_system.System, "_affordable_fronts", lambda system: None)
    with pytest.warns(UserWarning, match=r"Rounding may have moved .* at y = \[-15"):
        model.log_marginal.strategy.check(draws)


def test_profiles_draw_from_the_density_that_they_state():
    def log_gamma(points):
        return np.sum(points - np.exp(points), axis=1)

    profiles = _profiles.measure(log_gamma, Mode(np.zeros(2), -2.0, np.eye(2), True), 1.0)
    points = profiles.draw(np.random.default_rng(0), 20_000)
    weights = np.exp(log_gamma(points) - profiles.log_density(points))
    assert weights.std() < 0.2
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(len(weights))
