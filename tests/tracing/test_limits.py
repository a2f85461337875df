"""A model past a limit is refused before its arrays are made, and its sparse neighbour is not."""

import tracemalloc
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro import sample
from scipy import stats

import marco
from marco.runtime._traces import trace_wide
from marco.solvers._choice import choose
from marco.tracing._proof import quadratic_form

pytestmark = pytest.mark.usefixtures("quick_compilation")

RNG = np.random.default_rng(0)
WIDE = RNG.normal(size=(400, 2500))
TIMES = np.arange(2200.0)
GAP = np.where(np.arange(4000) == 3990, np.nan, 0.0)


@contextmanager
def allocating_under(megabytes):
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1e6 * megabytes


def plan_for(mean, size):
    trace, _ = trace_wide(
        lambda x, y: -jnp.sum(jnp.abs(mean(x, y) - 1) ** 2) - x @ x, np.zeros(size), 0.0
    )
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return choose(quadratic_form(trace, {"x": size}, ["it"]))


def moving_average(x, y):
    def step(last, shock):
        level = 0.7 * last[0] + shock + 0.4 * last[1]
        return (level, shock), level

    return lax.scan(step, (0.0, 0.0), y * x)[1]


def recurrence(factor, x):
    return lax.scan(lambda last, shock: (factor * last + shock,) * 2, 0 * factor, x)[1]


def process(x, y):
    return jnp.linalg.cholesky(jnp.exp(-jnp.exp(y) * jnp.abs(TIMES[:, None] - TIMES))) @ x


# The mean, the elements of x, the words of the refusal, and the megabytes allowed.
PAST_A_LIMIT = {
    "a moving average": (moving_average, 20_000, "`scan`.*moving average", 120),
    "one just too long": (moving_average, 2600, "`scan`.*moving average", 10),
    "a complex state": (lambda x, y: recurrence(0.5j, x), 20_000, "`scan`.*real", 20),
    "a gap in a scan": (lambda x, y: recurrence(0.5, x + GAP), 4000, "missing values", 10),
    "a gap in a cumsum": (lambda x, y: jnp.cumsum(x + GAP), 4000, "missing values", 10),
    "a wide regression": (lambda x, y: WIDE @ x, 2500, "400 sums.*2,500 effects", 30),
    "with a scale a column": (lambda x, y: (WIDE * y) @ x, 2500, "400 sums.*2,500 effects", 40),
    "with half its entries": (lambda x, y: WIDE.clip(0) @ x, 2500, "400 sums", 40),
    "a process": (process, 2200, "2,200 sums", 250),
    "a transform": (lambda x, y: jnp.fft.fft(x), 4096, "4,096 effects", 10),
    "a long filter": (lambda x, y: jnp.convolve(x, WIDE[0], "valid"), 2700, "2,500 effects", 10),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_dense_block_is_refused_before_it_is_made(name):
    mean, size, words, megabytes = PAST_A_LIMIT[name]
    with allocating_under(megabytes), pytest.raises(ValueError, match=f"too large.*{words}"):
        plan_for(mean, size)


def indicators():
    """With a constraint at each end, and a row that is missing."""
    matrix = np.eye(2100)[::7]
    matrix[[0, -1]], matrix[100] = 1.0, np.nan
    return matrix


WITHIN_THEM = {
    "few long rows": (lambda x, y: WIDE[:20] @ x, 2500),
    "indicators": (lambda x, y: jnp.delete((y * indicators()) @ x, 100), 2100),
    "a wide band": (lambda x, y: (np.tri(160, 2100, 600) - np.tri(160, 2100)) @ x, 2100),
    "a short moving average": (moving_average, 200),
    "a complex state with no noise": (
        lambda x, y: lax.scan(lambda last, _: (1j * last,) * 2, x[0] + 1j * x[1], length=140)[1],
        2,
    ),
}


@pytest.mark.parametrize("name", WITHIN_THEM)
def test_its_sparse_or_small_neighbour_has_a_plan(name):
    assert plan_for(*WITHIN_THEM[name]).cost < 1e9


@pytest.mark.slow
def test_the_sites_that_are_left_are_marginalised_in_little_memory():
    data = RNG.normal(size=len(WIDE))

    def ridge():
        slopes = sample("slopes", dist.Normal(0, 0.02).expand([2500]))
        sample("data", dist.Normal(sample("level", dist.Normal()) + WIDE @ slopes, 1), obs=data)

    with allocating_under(80):
        model = marco.from_numpyro(ridge)
    assert "slopes is too large to integrate out" in str(model)
    slopes = RNG.normal(0, 0.02, 2500)
    exact = stats.multivariate_normal(WIDE @ slopes, np.eye(len(data)) + 1).logpdf(data)
    exact += stats.norm.logpdf(slopes, 0, 0.02).sum()
    assert float(model.log_marginal({"slopes": slopes})) == pytest.approx(exact)
