"""Precise data, single precision and extreme scales are each right, or else warned of."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import LinearOperator
from support.checks import assert_mean
from support.inverse import differences, quietly, simulated

import marco

ROUTES = ["spectral", "iterative"]
MATRIX, DATA = simulated(20, 12)


def posterior(forward, data, draws=100, **options):
    model = marco.from_operator(forward, data, **options)
    return quietly(model, chains=8, warmup=100, draws=draws // 2).posterior


def assert_conditional(found, matrix, data, root, noise, prior):
    """x is standard normal once whitened by a QR factorisation, which squares nothing."""
    q, r = np.linalg.qr(np.vstack([np.sqrt(noise) * matrix, np.sqrt(prior) * root]))
    z = found["x"].values.reshape(-1, len(r)) @ r.T - np.sqrt(noise) * data @ q[: len(data)]
    assert stats.chi2.sf(len(z) * np.sum(z.mean(axis=0) ** 2), len(r)) > 1e-4
    assert abs(np.mean(z**2) - 1) < 4 * np.sqrt(2 / z.size)


def assert_gamma(draws, shape, rate):
    assert_mean(stats.gamma.cdf(draws * rate, shape), 0.5, least_ess=100)


def assert_least_squares(found, matrix, data, scale=1.0, law=(0.0, 0.0)):
    """Under a prior on x that is as good as flat, the noise's precision is gamma."""
    residual = data - matrix @ np.linalg.lstsq(matrix, data)[0]
    shape = law[0] + (len(matrix) - matrix.shape[1]) / 2
    assert_gamma(
        found["noise_precision"].values * scale**2, shape, law[1] + residual @ residual / 2
    )


def blur(rows, size, width):
    offsets = np.linspace(0, 1, rows)[:, None] - np.linspace(0, 1, size)
    matrix = np.exp(-0.5 * (offsets / width) ** 2)
    return matrix / matrix.sum(axis=1, keepdims=True)


def in_single(matrix):
    single = matrix.astype(np.float32)
    return LinearOperator(single.shape, single.dot, single.T.dot, dtype=np.float32)


@pytest.mark.parametrize(
    ("rows", "size", "route"), [(600, 401, "spectral"), (600, 400, "spectral"), (30, 12, ROUTES[1])]
)
def test_precise_data_keep_their_residual(rows, size, route):
    rng, law = np.random.default_rng(0), (1.0, 1e-4)
    matrix = rng.normal(size=(rows, size)) / 20
    data = matrix @ (1e8 * rng.normal(size=size)) + rng.normal(size=rows)
    options = {"prior": "identity", "noise_precision": law, "prior_precision": 1e-16}
    assert_least_squares(posterior(matrix, data, route=route, **options), matrix, data, law=law)


@pytest.mark.parametrize(
    ("rows", "size", "width", "solver"),
    [(450, 410, 0.005, "whole"), (410, 450, 0.005, "whole"), (410, 450, 0.08, "low rank")],
)
def test_precise_data_under_a_blur_have_their_conditional(rows, size, width, solver):
    rng, matrix = np.random.default_rng(0), blur(rows, size, width)
    data = matrix @ rng.normal(size=size).cumsum() + 1e-8 * rng.normal(size=rows)
    found = posterior(matrix, data, noise_precision=1e16, prior_precision=1.0)
    assert found.attrs["solver"] == solver
    assert_conditional(found, matrix, data, differences((size,)), 1e16, 1.0)


@pytest.mark.parametrize("noise", [1e4, 1e10])
def test_solves_find_the_directions_that_precise_data_do_not_see(noise):
    matrix, data = simulated(8, 12, sd=noise**-0.5)
    found = posterior(matrix, data, route="iterative", noise_precision=noise, prior_precision=1.0)
    assert_conditional(found, matrix, data, differences((12,)), noise, 1.0)


@pytest.mark.parametrize("route", ROUTES)
def test_a_vague_prior_gives_least_squares(route):
    known = {"noise_precision": 100.0, "prior_precision": 1e-40}
    found = posterior(MATRIX, DATA, route=route, **known)
    assert_conditional(found, MATRIX, DATA, differences((12,)), *known.values())
    with pytest.raises(ValueError, match="posterior sds"):  # x is too large to hold the data
        posterior(MATRIX[:8], DATA[:8], route=route, **known)


@pytest.mark.parametrize(("size", "width"), [(120, 0.02), (420, 0.08)], ids=["whole", "low rank"])
def test_single_precision_is_right_or_warned_of_or_refused(size, width):
    matrix = blur(size, size, width).astype(np.float32)
    known = {"noise_precision": 1e6, "prior_precision": 1e3}

    def check(forward, level):
        data = matrix.astype(float) @ (level + np.sin(np.linspace(0, 9, size)))
        data += 1e-3 * np.random.default_rng(0).normal(size=size)
        found = posterior(forward, data, route="spectral", **known)
        assert_conditional(found, matrix.astype(float), data, differences((size,)), *known.values())

    check(in_single(matrix), 1)
    with pytest.raises(marco.ConvergenceWarning, match=r"off by 0.0.* float64"):
        check(in_single(matrix), 50)
    with pytest.raises(ValueError, match=r"off by .* float64"):
        check(in_single(matrix), 1e4)
    check(matrix, 1e4)
    check(sparse.csr_array(matrix), 1e4)


def test_a_function_that_rounds_to_single_precision_is_refused_too(quick_compilation):
    single, known = MATRIX.astype(np.float32), {"noise_precision": 100.0, "prior_precision": 1.0}
    data = DATA + 1e7 * single.astype(float).sum(axis=1)
    found = posterior(lambda x: jnp.dot(single, x), data, shape=12, **known)
    assert_conditional(found, single.astype(float), data, differences((12,)), *known.values())
    with pytest.raises(ValueError, match="float64"):
        posterior(lambda x: jnp.dot(single, x.astype(np.float32)), data, shape=12, **known)


def test_parameters_are_not_moved_by_a_residual_that_rounding_has_swamped():
    options = {"parameters": {"gain": stats.uniform(0.5, 1)}, "prior_precision": 1e-40}
    with pytest.raises(ValueError, match="posterior sds"):
        posterior(lambda gain: gain * MATRIX, DATA, noise_precision=100.0, **options)


@pytest.mark.parametrize("route", ROUTES)
def test_a_mode_far_from_the_datas_scale_is_found(route):
    """Beside so much noise the data say nothing, and the prior's precision keeps its prior."""
    options = {"prior": "identity", "noise_precision": 1e-30, "prior_precision": (3.0, 2.0)}
    found = posterior(MATRIX, 1e-40 * DATA, route=route, **options)
    assert_gamma(found["prior_precision"].values, 3, 2)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("scale", [1e-45, 1e45])
def test_data_may_lie_beyond_the_range_of_single_precision(route, scale):
    found, plain = (
        posterior(in_single(MATRIX), size * DATA, draws=8, route=route) for size in (scale, 1)
    )
    assert abs(found["x"] / scale - plain["x"]).max() < 0.01 * plain["x"].std(["draw"]).min()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("gain", "size", "laws", "words"),
    [
        (1, 1e170, {}, "beyond the range"),
        (1, 1e-170, {}, "beyond the range"),
        (1e-170, 1, {}, "beyond the range"),
        (1e100, 1e-100, {}, "beyond the range"),
        (1, 1e10, {"noise_precision": 1.0}, "Check the units"),
    ],
)
def test_what_double_precision_cannot_hold_is_refused(route, gain, size, laws, words):
    with pytest.raises(ValueError, match=words):
        posterior(gain * MATRIX, size * DATA, route=route, **laws)
