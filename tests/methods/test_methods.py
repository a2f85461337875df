"""The three samplers, and the BlackJAX-style kernels, against known moments and each other."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support.checks import assert_mean, short_run

import marco

SIGMA = 0.8
FUNNEL = marco.models.funnel(2, SIGMA)


def assert_funnel(x, y):
    x, y = np.asarray(x), np.asarray(y)[..., None]
    assert_mean(y, 0)
    assert_mean(y**2, SIGMA**2)
    assert_mean(x**2, np.exp(SIGMA**2 / 2))
    assert_mean(x**2 * np.exp(-y), 1)  # fails if an x is paired with another step's y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kernel"),
    [
        *[(method, "mala") for method in ("marco", "oneblock", "joint")],
        ("marco", "rwm"),
        ("oneblock", "nuts"),
        ("oneblock", "independence"),
        ("joint", "auto"),
        ("joint", "independence"),
    ],
)
def test_funnel_has_its_known_moments(method, kernel):
    result = marco.sample(FUNNEL, method=method, kernel=kernel, draws=6000)
    assert_funnel(result.posterior["x"], result.posterior["y"])
    assert result.posterior.attrs["kernel"] == kernel.replace("auto", "nuts")
    if kernel == "mala":
        assert abs(float(result.sample_stats["acceptance_rate"].mean()) - 0.574) < 0.08
        assert (np.ptp(result.sample_stats["step_size"].values, axis=1) == 0).all()


def test_funnel_joint_is_the_hierarchy(strict):
    rng = np.random.default_rng(0)
    gaps = [
        FUNNEL.log_joint(x, y)
        - stats.norm.logpdf(y, 0, SIGMA)
        - stats.norm.logpdf(x, 0, np.exp(y / 2)).sum()
        for x, y in zip(rng.normal(size=(5, 2)), rng.normal(size=5), strict=True)
    ]
    assert np.ptp(gaps) < 1e-12


@pytest.mark.parametrize("kernel", ["mala", "auto"])
def test_marco_and_oneblock_share_y_and_differ_on_rejection(kernel):
    fresh, block = (short_run(FUNNEL, 3, method=m, kernel=kernel) for m in ("marco", "oneblock"))
    np.testing.assert_array_equal(fresh.posterior["y"], block.posterior["y"])
    moved = np.diff(block.posterior["y"].values, axis=1) != 0
    assert 0 < moved.mean() < 1
    np.testing.assert_array_equal(moved, block.sample_stats["accepted"][:, 1:])
    np.testing.assert_array_equal(moved, np.diff(block.posterior["x"].values, axis=1).any(axis=2))
    assert np.diff(fresh.posterior["x"].values, axis=1).all()


def test_stepwise_oneblock_gives_the_batched_draws():
    batched, stepwise = (short_run(FUNNEL, method="oneblock", stepwise=s) for s in (False, True))
    np.testing.assert_array_equal(batched.posterior["x"], stepwise.posterior["x"])


@pytest.mark.parametrize("method", ["marco", "oneblock"])
def test_x_does_not_depend_on_the_batch_size(method):
    first, *others = (short_run(FUNNEL, method=method, batch_size=n) for n in (None, 1, 7))
    for other in others:
        np.testing.assert_array_equal(first.posterior["x"], other.posterior["x"])


def test_all_methods_start_from_the_same_y():
    # Nothing is ever accepted on a density this steep, so the first draw is the start.
    steep = marco.Model(
        lambda y: -1e9 * y**2, FUNNEL.sample_conditional, FUNNEL.init, lambda x, y: -1e9 * y**2
    )
    starts = [short_run(steep, method=m, warmup=0, draws=1).posterior for m in ("marco", "joint")]
    np.testing.assert_array_equal(starts[0]["y"], starts[1]["y"])
    assert len(np.unique(starts[0]["y"])) == 2


@pytest.mark.slow
def test_pytrees_and_a_discrete_conditional():
    def log_marginal(y):
        return 3 * y["log_rate"] - jnp.exp(y["log_rate"]) - 0.5 * jnp.sum(y["more"][0] ** 2)

    def sample_conditional(key, y):
        return {"count": jax.random.poisson(key, jnp.exp(y["log_rate"])), "twice": 2 * y["more"][0]}

    model = marco.Model(
        log_marginal, sample_conditional, lambda key: {"log_rate": 0, "more": (jnp.ones((2, 3)),)}
    )
    posterior = marco.sample(model, draws=3000).posterior
    assert set(posterior.data_vars) == {"log_rate", "more.0", "count", "twice"}
    assert posterior["count"].dtype.kind == "i"
    np.testing.assert_array_equal(posterior["twice"], 2 * posterior["more.0"].values)
    assert_mean(posterior["count"] == 0, stats.nbinom(3, 0.5).pmf(0))
    assert_mean(posterior["count"], 3)


def test_empty_y_gives_independent_draws():
    model = marco.Model(lambda y: 0.0, lambda key, y: jax.random.normal(key), lambda key: {})
    posterior = marco.sample(model, method="oneblock").posterior
    assert posterior.attrs["kernel"] == "none"
    assert_mean(posterior["x"] ** 2, 1, least_ess=3000)


@pytest.mark.slow
@pytest.mark.parametrize("build", [marco.marco_kernel, marco.oneblock_kernel])
def test_blackjax_style_kernels(build):
    algorithm = build(blackjax.mala(FUNNEL.log_marginal, 1.0), FUNNEL.sample_conditional)

    def chain(key):
        def step(state, key):
            state, info = algorithm.step(key, state)
            return state, (state.x, state.position, info.is_accepted)

        start, rest = jax.random.split(key)
        return jax.lax.scan(step, algorithm.init(0.1, start), jax.random.split(rest, 5000))[1]

    x, y, accepted = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4))
    assert_funnel(x, y)
    assert not accepted.all()
    expected = accepted[:, 1:] | (build is marco.marco_kernel)
    np.testing.assert_array_equal(np.diff(x, axis=1).any(axis=2), expected)
