"""`predict` against closed forms: each prediction, whitened by its own conditional, is N(0, 1)."""

import arviz
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import marco
from marco.sampling._coordinates import Coordinates
from marco.sampling._result import to_arviz

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

RNG = np.random.default_rng(0)
GROUP, DOSE = np.arange(24) // 6, RNG.normal(size=24)
RESPONSE = RNG.normal(size=4)[GROUP] + DOSE + RNG.normal(0, 0.5, 24)
SERIES = np.cumsum(RNG.normal(size=20))


def assert_standard(z):
    """[draw, ...], independent from draw to draw."""
    z = np.reshape(z, (len(z), -1))
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(len(z))
    assert np.abs(z.T @ z / len(z) - np.eye(z.shape[1])).max() < 4 * np.sqrt(2 / len(z))


def rows(group, name):
    values = group[name].values
    return values.reshape(-1, *values.shape[2:])


def whitened(draws, mean, covariance):
    return np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean)[..., None])[..., 0]


def made_up(constants, **draws):
    """A result with these draws. `predict` never asks whether they follow a posterior."""
    groups = {"posterior": {name: a[None] for name, a in draws.items()}}
    groups["constant_data"] = {name: np.asarray(value) for name, value in constants.items()}
    dims = {n: tuple(f"{n}_{i}" for i in range(9)) for group in groups.values() for n in group}
    return to_arviz(groups, Coordinates(dims, {}), {})


def mixed(groups, group, dose, response=None):
    mean, tau = sample("mean", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(2))
    with plate("clinic", groups):
        level = sample("level", dist.Normal(mean, tau))
    expected = deterministic("expected", level[group] + sample("slope", dist.Normal()) * dose)
    sample("response", dist.Normal(expected, 0.5), obs=response)


@pytest.fixture(scope="module")
def fit():
    model = marco.from_numpyro(
        mixed, 4, pd.Categorical.from_codes(GROUP, list("abcd")), DOSE, RESPONSE
    )
    return model, marco.sample(model, chains=2, coords={"clinic": list("abcd")})


def test_new_rows_keep_the_draws_and_a_new_group_follows_its_prior(fit):
    model, result = fit
    new = pd.Series(["z", "c", "z"], dtype="category")  # whose own codes are 1, 0 and 1
    found = marco.predict(model, result, 5, new, np.array([0.0, 2.0, 1.0])).predictions
    assert set(found.data_vars) == {"level", "expected", "response"}
    assert found["level"].clinic.values.tolist() == list("abcdz")
    mean, tau, level, slope = (rows(result.posterior, n) for n in ("mean", "tau", "level", "slope"))
    grown, expected = rows(found, "level"), rows(found, "expected")
    np.testing.assert_array_equal(grown[:, :4], level)
    np.testing.assert_allclose(expected, grown[:, [4, 2, 4]] + np.outer(slope, [0, 2, 1]))
    noise = (rows(found, "response") - expected) / 0.5
    assert_standard(np.column_stack([(grown[:, 4] - mean) / tau, noise]))


def test_a_seed_fixes_each_draw_of_a_saved_and_thinned_result(fit, tmp_path):
    model, result = fit
    result.to_netcdf(tmp_path / "result.nc")
    loaded = arviz.from_netcdf(tmp_path / "result.nc").sel(draw=slice(3, None, 7))
    arguments = 5, np.array([4, 0]), np.ones(2)
    whole = marco.predict(model, result, *arguments, seed=3)
    part = marco.predict(mixed, loaded, *arguments, seed=3).predictions["response"]
    xarray.testing.assert_allclose(part, whole.predictions["response"].sel(draw=part.draw))
    other = marco.predict(mixed, loaded, *arguments, seed=4).predictions["response"]
    assert (other != part).all()
    whole.to_netcdf(tmp_path / "predictions.nc")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((4, np.array([4, 0]), np.ones(2)), "Index 4 is past the end of 'level'"),
        ((3, np.array([1, 0]), np.ones(2)), r"'level' has the shape \(3,\).*can only grow"),
    ],
)
def test_groups_that_do_not_fit_are_refused(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        marco.predict(*fit, *arguments)


def test_a_result_without_the_latent_draws_is_refused(fit):
    result = marco.sample(fit[0], chains=2, conditional=False)
    with pytest.raises(ValueError, match="no draws of 'level', 'mean' and 'slope'"):
        marco.predict(mixed, result, 4, GROUP, DOSE)
    with pytest.raises(TypeError, match=r"pm\.set_data"):
        marco.predict(marco.models.funnel(2, 1.0), result)


def by_distribution(steps):
    return sample("state", dist.GaussianRandomWalk(0.8, steps))


def by_scan(steps):
    def step(last, _):
        return (state := sample("state", dist.Normal(last, 0.8))), state

    return scan(step, 0.0, None, length=steps)[1]


def by_factor(steps):
    state = sample("state", dist.ImproperUniform(dist.constraints.real, (), (steps,)))
    factor("walk", -jnp.sum(jnp.diff(state, prepend=0.0) ** 2) / (2 * 0.8**2))
    return state


def by_innovations(steps):
    return deterministic("state", 0.8 * jnp.cumsum(sample("z", dist.Normal().expand([steps]))))


@pytest.mark.parametrize(
    "walk",
    [by_distribution, by_scan, by_factor, pytest.param(by_innovations, marks=pytest.mark.whole)],
)
def test_a_forecast_is_the_kalman_filters(walk):
    def local_level(steps, series=None):
        sample("series", dist.Normal(walk(steps), 0.5), obs=series)

    result = marco.sample(marco.from_numpyro(local_level, 20, SERIES), chains=2)
    forecast = rows(marco.predict(local_level, result, 23).predictions, "series")[:, 20:]
    mean = variance = 0.0
    for value in SERIES:
        gain = (variance + 0.64) / (variance + 0.64 + 0.25)
        mean, variance = mean + gain * (value - mean), 0.25 * gain
    ahead = np.arange(1, 4)
    covariance = variance + 0.64 * np.minimum.outer(ahead, ahead) + 0.25 * np.eye(3)
    assert_standard(whitened(forecast, mean, covariance))


def kernel(points, length, xp=np):
    distance = points[:, None] - points
    return xp.exp(-((distance / length) ** 2) / 2) + 1e-8 * np.eye(len(points))


def process(points, data=None):
    length = sample("length", dist.LogNormal(0, 0.3))
    f = sample("f", dist.MultivariateNormal(0.0, kernel(points, length, jnp)))
    sample("data", dist.Normal(f, 0.3), obs=data)


def test_a_gaussian_process_at_new_points_is_kriged():
    points = np.append(np.linspace(0, 4, 20), [1.03, 4.5, 7.0])
    data = np.sin(points[:20]) + SERIES / 20
    model = marco.from_numpyro(process, points[:20], data)
    result = marco.sample(model, chains=2)
    new = rows(marco.predict(model, result, points).predictions, "f")[:, 20:]
    prior = np.stack([kernel(points, length) for length in rows(result.posterior, "length")])
    gain = np.linalg.solve(prior[:, :20, :20] + 0.09 * np.eye(20), prior[:, :20, 20:]).mT
    assert_standard(whitened(new, gain @ data, prior[:, 20:, 20:] - gain @ prior[:, :20, 20:]))

    with pytest.raises(ValueError, match=r"cannot extend 'f'.*prior of its old elements"):
        marco.predict(model, result, np.sort(points))
    with pytest.warns(UserWarning, match="prior of 'f' is not the same"):
        marco.predict(model, result, 1.5 * points[:20])


def test_new_groups_and_steps_of_any_family_are_drawn_given_the_earlier_sites():
    def panel(groups, steps):
        scale = sample("scale", dist.LogNormal().expand([groups]).to_event())

        def step(last, _):
            return (state := sample("state", dist.StudentT(4, last, scale))), state

        scan(step, jnp.zeros(groups), None, length=steps)

    old = {"scale": RNG.lognormal(size=(2000, 2)), "state": RNG.normal(size=(2000, 2, 2))}
    found = marco.predict(panel, made_up({"groups": 2, "steps": 2}, **old), 3, 3).predictions
    scale, state = rows(found, "scale"), rows(found, "state")
    np.testing.assert_array_equal(state[:, :2, :2], old["state"])
    shocks = (np.diff(state, axis=1, prepend=0) / scale[:, None]).reshape(-1, 9)[:, [2, 5, 6, 7, 8]]
    assert_standard(np.column_stack([np.log(scale[:, 2]), stats.norm.ppf(stats.t.cdf(shocks, 4))]))


def test_a_scan_that_runs_past_its_data_forecasts_them():
    def autoregression(series, ahead=0):
        rho = sample("rho", dist.Normal())

        def step(last, _):
            return (value := sample("value", dist.Normal(rho * last, 1.0))), value

        with handlers.condition(data={"value": series}):
            scan(step, 0.0, None, length=len(series) + ahead)

    rho, series = RNG.uniform(size=2000), jnp.asarray(SERIES.round(), float)
    result = made_up({"series": series, "ahead": 0}, rho=rho)
    values = rows(marco.predict(autoregression, result, series, ahead=2).predictions, "value")
    assert_standard(values[:, 20:] - rho[:, None] * values[:, 19:21])


def zero_sum(size):
    sample("a", dist.ZeroSumNormal(1.0, (size,)))


def soft_zero_sum(size):
    sample("sum", dist.Normal(0, 0.1), obs=sample("a", dist.Normal().expand([size])).sum())


def centred(size):
    a = sample("a", dist.Normal().expand([size]))
    deterministic("b", a - a.mean())


def chain(size):
    sample("a", dist.CAR(0.0, 0.9, 1.0, np.eye(size, k=1) + np.eye(size, k=-1)))


def heavy(size):
    sample("a", dist.MultivariateStudentT(3.0, 0.0, np.eye(size)))


def shrinking(size):
    sample("a", dist.Normal(0, 1 / size).expand([size]))


def rebuilt(size):
    basis = np.vander(np.linspace(-1, 1, 5 * size), 4)
    deterministic("b", basis @ sample("a", dist.Normal().expand([4])))


def flat(size):
    sample("a", dist.ImproperUniform(dist.constraints.real, (size,), ()))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (zero_sum, "cannot extend 'a': its constraint, ZeroSum"),
        (soft_zero_sum, "cannot extend 'a'.*prior of its old elements"),
        (centred, "cannot extend 'a': its new elements change the old elements of 'b'"),
        (chain, "cannot extend 'a'.*prior of its old elements"),
        (heavy, "cannot extend 'a'.*not Gaussian"),
        (shrinking, "cannot extend 'a'.*prior of its old elements"),
        (rebuilt, "change the old elements of 'b'.*rebuild a basis"),
        (flat, "cannot extend 'a'.*no proper prior"),
    ],
)
def test_growth_that_changes_the_old_elements_is_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        marco.predict(model, made_up({"size": 4}, a=RNG.normal(size=(20, 4))), 6)


def test_growth_that_cannot_be_checked_is_warned_of():
    with pytest.warns(UserWarning, match="old arguments are not known.*'a'"):
        marco.predict(shrinking, made_up({}, a=RNG.normal(size=(20, 4))), 6)
