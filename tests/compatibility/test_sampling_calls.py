"""`Model`, `sample`, `diagnose`, the built-in models and the BlackJAX-style kernels."""

import json
import warnings
from typing import NamedTuple

import arviz
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import marco

pytestmark = pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning")

SIZES = {"chains": 3, "warmup": 200, "draws": 600}
PHASES = ("compile", "warmup", "sampling", "conditional")
OFFSETS = np.array([0.0, 1.0, 2.0])


def log_marginal(y):
    return -0.5 * ((y["level"] - 1) / 2) ** 2


def sample_conditional(key, y):
    return {"effects": y["level"] + OFFSETS + 3 * jax.random.normal(key, (3,))}


def init(key):
    return {"level": jax.random.normal(key)}


def log_joint(x, y):
    return log_marginal(y) - 0.5 * jnp.sum(((x["effects"] - y["level"] - OFFSETS) / 3) ** 2)


MODEL = marco.Model(log_marginal, sample_conditional, init, log_joint)


def values(result, name):
    return np.asarray(result.posterior[name])


def moves(draws):
    return (draws[:, 1:] != draws[:, :-1]).reshape(*draws[:, 1:].shape[:2], -1).any(axis=2)


@pytest.fixture(scope="module")
def assert_posterior(assert_mean):
    def check(result):
        level = values(result, "level")
        assert_mean((level - 1) / 2, 0, precision=0.15)
        assert_mean(((level - 1) / 2) ** 2, 1, precision=0.2)
        if "effects" in result.posterior:
            noise = (values(result, "effects") - level[..., None] - OFFSETS) / 3
            assert_mean(noise, 0, precision=0.15)
            assert_mean(noise**2, 1, precision=0.2)

    return check


@pytest.fixture(scope="module")
def default():
    return marco.sample(
        marco.Model(log_marginal=log_marginal, sample_conditional=sample_conditional, init=init)
    )


@pytest.fixture(scope="module")
def by_mala():
    return marco.sample(MODEL, 5, method="marco", kernel="mala", progress=False, **SIZES)


@pytest.fixture(scope="module")
def by_oneblock():
    return marco.sample(MODEL, seed=5, method="oneblock", kernel="mala", **SIZES)


def test_a_model_keeps_its_functions():
    assert MODEL.log_marginal({"level": 3.0}) == -0.5
    assert MODEL.log_joint({"effects": 3 + OFFSETS}, {"level": 3.0}) == -0.5
    assert MODEL.sample_conditional is sample_conditional
    assert MODEL.init is init
    assert marco.Model(log_marginal, sample_conditional, init).log_joint is None


def test_the_default_call(default, assert_posterior):
    assert default.posterior["level"].dims == ("chain", "draw")
    assert default.posterior["level"].dtype == np.float64
    assert default.posterior["effects"].dims == ("chain", "draw", "effects_dim_0")
    assert default.posterior["effects"].shape == (4, 1000, 3)
    assert list(default.posterior["effects_dim_0"].values) == [0, 1, 2]
    assert_posterior(default)


def test_the_result_says_how_it_was_made(default, by_mala):
    attrs = default.posterior.attrs
    assert (attrs["method"], attrs["seed"]) == ("marco", 0)
    assert attrs["kernel"] != "auto"
    assert all(isinstance(attrs[name], str) for name in ("kernel", "kernel_reason", "device"))
    assert all(0 <= attrs[f"{phase}_seconds"] < 3600 for phase in PHASES)
    assert attrs["sampling_seconds"] > 0
    assert (by_mala.posterior.attrs["kernel"], by_mala.posterior.attrs["seed"]) == ("mala", 5)


def test_arviz_reads_the_result(default):
    assert type(default).__name__ in ("InferenceData", "DataTree")
    assert set(arviz.summary(default).index) >= {"level", "effects[0]", "effects[2]"}


@pytest.mark.whole
def test_sampling_leaves_the_callers_precision():
    with jax.enable_x64(False):
        result = marco.sample(MODEL, kernel="rwm", chains=1, warmup=0, draws=10, conditional=False)
        assert jnp.zeros(1).dtype == np.float32
    assert values(result, "level").dtype == np.float64


def test_marco_renews_x_at_every_step(by_mala, assert_posterior):
    level, found = values(by_mala, "level"), by_mala.sample_stats
    assert level.shape == found["acceptance_rate"].shape == found["step_size"].shape == (3, 600)
    assert moves(values(by_mala, "effects")).all()
    np.testing.assert_array_equal(np.asarray(found["accepted"])[:, 1:], moves(level))
    np.testing.assert_allclose(found["lp"], log_marginal({"level": level}), atol=1e-9)
    assert 0.4 < float(found["acceptance_rate"].mean()) < 0.8  # tuned toward 0.574
    assert_posterior(by_mala)


def test_oneblock_has_the_same_y_and_renews_x_when_y_moves(by_mala, by_oneblock, assert_posterior):
    level = values(by_oneblock, "level")
    assert by_oneblock.posterior.attrs["method"] == "oneblock"
    np.testing.assert_array_equal(level, values(by_mala, "level"))
    np.testing.assert_array_equal(moves(values(by_oneblock, "effects")), moves(level))
    assert_posterior(by_oneblock)


@pytest.mark.whole
def test_stepwise_keeps_the_draws(by_oneblock):
    result = marco.sample(MODEL, 5, method="oneblock", kernel="mala", stepwise=True, **SIZES)
    np.testing.assert_allclose(values(result, "effects"), values(by_oneblock, "effects"), atol=1e-9)


def test_a_store_holds_the_same_draws_at_any_batch_size(by_mala, tmp_path, capfd):
    folder = tmp_path / "draws"
    options = {"store": str(folder), "batch_size": 64, "progress": True}
    result = marco.sample(MODEL, 5, kernel="mala", **options, **SIZES)
    assert "".join(capfd.readouterr()).strip()
    manifest = json.loads((folder / "store.json").read_text("utf-8"))
    assert manifest["format_version"] >= 1
    assert manifest["attrs"].items() >= {"method": "marco", "kernel": "mala", "seed": 5}.items()
    for name in ("level", "effects"):
        assert manifest["variables"][name] == f"{name}.npy"
        stored = np.load(folder / f"{name}.npy", mmap_mode="r")
        np.testing.assert_array_equal(stored, values(result, name))
        np.testing.assert_allclose(stored, values(by_mala, name), atol=1e-9)
    assert marco.diagnose(stored).ess_bulk.shape == (3,)


def test_nuts_on_the_joint(assert_posterior):
    result = marco.sample(MODEL, method="joint", kernel="nuts", **SIZES)
    assert (result.posterior.attrs["method"], result.posterior.attrs["kernel"]) == ("joint", "nuts")
    for name in (
        "acceptance_rate",
        "accepted",
        "lp",
        "step_size",
        "diverging",
        "n_steps",
        "energy",
    ):
        assert result.sample_stats[name].shape == (3, 600)
    assert result.posterior["effects"].shape == (3, 600, 3)
    assert_posterior(result)


@pytest.mark.parametrize(
    "kernel", ["independence", "rwm", pytest.param("nuts", marks=pytest.mark.whole)]
)
def test_y_alone(kernel, assert_posterior):
    result = marco.sample(MODEL, kernel=kernel, conditional=False, **SIZES)
    assert result.posterior.attrs["kernel"] == kernel
    assert "effects" not in result.posterior
    for name in ("acceptance_rate", "accepted", "lp"):
        assert result.sample_stats[name].shape == (3, 600)
    assert_posterior(result)


@pytest.mark.whole
@pytest.mark.parametrize("kernel", ["auto", "independence", "nuts", "mala", "rwm"])
@pytest.mark.parametrize("method", ["marco", "oneblock", "joint"])
def test_every_method_takes_every_kernel(method, kernel, assert_posterior):
    result = marco.sample(MODEL, 1, method=method, kernel=kernel, draws=4000)
    assert result.posterior["effects"].shape == (4, 4000, 3)
    assert_posterior(result)


@pytest.mark.whole
def test_another_seed_gives_other_draws(by_mala):
    other = marco.sample(MODEL, 6, kernel="mala", **SIZES)
    assert not np.allclose(values(other, "level"), values(by_mala, "level"))


@pytest.mark.whole
def test_pytrees_a_discrete_x_and_a_bounded_y(assert_mean):
    class Coin(NamedTuple):
        heads: jax.Array
        pair: tuple

    model = marco.Model(
        lambda y: jnp.log(y) + jnp.log(1 - y),  # Beta(2, 2), and NaN outside (0, 1)
        lambda key, y: Coin(jax.random.bernoulli(key, y).astype(int), (y, 2 * y)),
        lambda key: jax.random.uniform(key, minval=-1.0, maxval=1.0),
    )
    result = marco.sample(model, kernel="rwm", **SIZES)
    y = values(result, "y")
    assert y.min() > 0 and y.max() < 1
    assert_mean((y - 0.5) ** 2, 0.05, precision=0.01)
    assert values(result, "x.heads").dtype.kind == "i"
    assert_mean(values(result, "x.heads") - y, 0, precision=0.03)
    np.testing.assert_allclose(values(result, "x.pair.1"), 2 * y)


@pytest.mark.whole
def test_chains_that_disagree_warn():
    model = marco.Model(
        lambda y: -0.5 * (jnp.abs(y) - 50) ** 2,
        lambda key, y: y,
        lambda key: 50 * jax.random.rademacher(key, (), float),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        marco.sample(model, kernel="rwm", chains=24, warmup=20, draws=50, conditional=False)
    assert any(issubclass(found.category, marco.ConvergenceWarning) for found in caught)
    assert issubclass(marco.ConvergenceWarning, UserWarning)


def test_diagnose_on_autoregressions():
    noise = np.random.default_rng(0).normal(size=(4, 5000, 2))
    draws = signal.lfilter([np.sqrt(0.75)], [1, -0.5], noise, axis=1)  # ESS is a third of the draws
    draws[0, :, 1] += 3
    found = marco.diagnose(draws)
    assert found.rhat[0] < 1.01 and found.rhat[1] > 1.3
    assert found.ess_bulk[0] == pytest.approx(20000 / 3, rel=0.15)
    assert 20000 / 3 < found.ess_tail[0] < 20000
    assert found.mcse_mean[0] == pytest.approx(np.sqrt(3 / 20000), rel=0.1)
    rhat, ess_bulk, ess_tail, mcse_mean = found
    np.testing.assert_equal([rhat, ess_bulk], [found.rhat, found.ess_bulk])
    np.testing.assert_equal([ess_tail, mcse_mean], [found.ess_tail, found.mcse_mean])


def test_diagnose_on_a_constant_a_single_chain_and_a_result(default):
    stuck = marco.diagnose(np.ones((2, 50)))
    assert (stuck.rhat, stuck.ess_bulk, stuck.ess_tail, stuck.mcse_mean) == (np.inf, 0, 0, np.inf)
    assert 1.5 < marco.diagnose(np.arange(100.0)[None]).rhat < np.inf
    assert marco.diagnose(draws=default.posterior["effects"]).rhat.shape == (3,)


@pytest.mark.parametrize("wrap", ["marco_kernel", "oneblock_kernel"])
def test_around_a_blackjax_kernel(wrap, assert_mean):
    inner = blackjax.mala(log_marginal, step_size=6.0)
    algorithm = getattr(marco, wrap)(inner, sample_conditional)

    def step(state, key):
        state, info = algorithm.step(key, state)
        return state, (state, info)

    start = algorithm.init({"level": jnp.zeros(())}, jax.random.key(0))
    _, (states, info) = jax.lax.scan(step, start, jax.random.split(jax.random.key(1), 4000))
    level, effects = np.asarray(states.position["level"]), np.asarray(states.x["effects"])
    np.testing.assert_array_equal(states.marginal.position["level"], level)
    renewed = moves(effects[None])[0]
    assert not np.all(info.is_accepted)
    np.testing.assert_array_equal(renewed, wrap == "marco_kernel" or info.is_accepted[1:])
    assert_mean(effects.reshape(4, 1000, 3), 1 + OFFSETS, precision=0.3)


@pytest.mark.whole
def test_the_funnel(assert_mean):
    model = marco.models.funnel(dim=3, sigma=2.0)
    x = np.array([0.3, -1.0, 2.0])

    def exact(y):
        return stats.norm.logpdf(y, 0, 2) + stats.norm.logpdf(x, 0, np.exp(y / 2)).sum()

    change = model.log_joint(x, 1.0) - model.log_joint(x, -0.5)
    assert float(change) == pytest.approx(exact(1.0) - exact(-0.5), abs=1e-4)
    result = marco.sample(model, kernel="mala", **SIZES)
    y, x = values(result, "y"), values(result, "x")
    assert (y.shape, x.shape) == ((3, 600), (3, 600, 3))
    assert_mean(y**2, 4, precision=0.8)
    assert_mean(x**2 / np.exp(y)[..., None], 1, precision=0.1)


def periodic_kernel(shape, s1, s2, rho):
    offsets = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij")
    covariance = [[s1**2, rho * s1 * s2], [rho * s1 * s2, s2**2]]
    kernel = stats.multivariate_normal(cov=covariance).pdf(np.stack(offsets, axis=-1))
    return kernel / kernel.sum()


def circulant(kernel):
    return np.transpose([np.roll(kernel, at, (0, 1)).ravel() for at in np.ndindex(kernel.shape)])


def test_blur_is_a_periodic_gaussian_with_s1_along_axis_0():
    point = np.zeros((15, 21))
    point[0, 0] = 1
    blurred = marco.models.blur(point, s1=1.2, s2=2.4, rho=0.35)
    np.testing.assert_allclose(blurred, periodic_kernel(point.shape, 1.2, 2.4, 0.35), atol=1e-10)


@pytest.mark.parametrize(
    "given", [{}, pytest.param({"noise_sd": 0.03, "prior_sd": 0.2}, marks=pytest.mark.whole)]
)
def test_the_papers_model_against_dense_algebra(given, assert_mean):
    noise_sd, prior_sd = given.get("noise_sd", 0.01), given.get("prior_sd", 0.0625)
    observed = 0.5 + 0.02 * np.random.default_rng(0).normal(size=(5, 7))
    stencil = np.zeros((5, 7))
    stencil[[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]] = [4, -1, -1, -1, -1]

    def exact(y):
        blur = circulant(periodic_kernel((5, 7), *np.exp(y[:2]), np.tanh(y[2])))
        precision = blur.T @ blur / noise_sd**2 + circulant(stencil) / prior_sd**2
        shift = blur.T @ observed.ravel() / noise_sd**2
        mean = np.linalg.solve(precision, shift)
        prior = stats.norm.logpdf(y, [np.log(1.8), np.log(1.8), 0], [0.35, 0.35, 0.45]).sum()
        density = prior + 0.5 * shift @ mean - 0.5 * np.linalg.slogdet(precision)[1]
        return density, mean, np.linalg.inv(precision).diagonal()

    here, there = np.array([-0.2, 0.3, 0.4]), np.array([0.4, 0.1, -0.2])
    with jax.enable_x64(True):
        model = marco.models.deblurring(observed, **given)
        density = jax.jit(model.log_marginal)
        change = float(density(here) - density(there))
        keys = jax.random.split(jax.random.key(0), 2000)
        x = np.asarray(jax.jit(jax.vmap(lambda key: model.sample_conditional(key, here)))(keys))
    log_density, mean, variance = exact(here)
    assert change == pytest.approx(log_density - exact(there)[0], abs=1e-5)
    assert (x.shape, x.dtype) == ((2000, 5, 7), np.float32)
    scores = (x.reshape(4, 500, 35) - mean) / np.sqrt(variance)
    assert_mean(scores, 0, precision=0.05)
    assert_mean((scores**2).mean(axis=2), 1, precision=0.03)
