"""The Fourier-space model against dense linear algebra."""

import jax
import numpy as np
import pytest
from support.checks import assert_mean, short_run

import marco
from marco.models._blur import FINE_SUPPORTS, SUPPORT_SDS

NOISE_SD, PRIOR_SD = 0.02, 0.1
# Thin, ordinary, at the ends of both supports, wider than the image, and nearly a line.
BLURS = [
    (0.05, 0.2, 0.0),
    (1.2, 1.6, 0.35),
    (1.99, 0.7, -0.6),
    (1.0, 2.01, 0.5),
    (3.99, 3.99, 0.9),
    (4.5, 1.0, -0.3),
    (30.0, 9.0, 0.7),
    (1.5, 1.5, 0.999),
]
YS = np.array([[np.log(s1), np.log(s2), np.arctanh(rho)] for s1, s2, rho in BLURS])


def kernel(y, shape):
    s1, s2, rho = np.exp(y[0]), np.exp(y[1]), np.tanh(y[2])
    precision = np.linalg.inv([[s1**2, rho * s1 * s2], [rho * s1 * s2, s2**2]])
    axes = [(np.arange(n) + n // 2) % n - n // 2 for n in shape]
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    weights = np.exp(-0.5 * np.einsum("...i,ij,...j", offsets, precision, offsets))
    return weights / weights.sum()


def stencil(shape):
    weights = np.zeros(shape)
    for offset in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        weights[0, 0] += 1
        weights[offset[0] % shape[0], offset[1] % shape[1]] -= 1
    return weights


def circulant(weights):
    rows, columns = (index.ravel() for index in np.indices(weights.shape))
    return weights[rows[:, None] - rows, columns[:, None] - columns]


def log_prior(y):
    return -0.5 * np.sum(((y - [np.log(1.8), np.log(1.8), 0]) / [0.35, 0.35, 0.45]) ** 2)


def dense_posterior(observed, y):
    """(log marginal, conditional mean, conditional precision)."""
    blur = circulant(kernel(y, observed.shape))
    precision = blur.T @ blur / NOISE_SD**2 + circulant(stencil(observed.shape)) / PRIOR_SD**2
    shift = blur.T @ observed.ravel() / NOISE_SD**2
    mean = np.linalg.solve(precision, shift)
    evidence = shift @ mean - np.sum(observed**2) / NOISE_SD**2 - np.linalg.slogdet(precision)[1]
    return 0.5 * evidence + log_prior(y), mean, precision


def by_full_fft(observed, y):
    """The same from the whole spectrum, for images too large to be dense."""
    blur, data = np.fft.fft2(kernel(y, observed.shape)), np.fft.fft2(observed, norm="ortho")
    prior = np.fft.fft2(stencil(observed.shape)).real / PRIOR_SD**2
    precision, shift = abs(blur) ** 2 / NOISE_SD**2 + prior, blur.conj() * data / NOISE_SD**2
    terms = abs(shift) ** 2 / precision - abs(data) ** 2 / NOISE_SD**2 - np.log(precision)
    return 0.5 * terms.sum() + log_prior(y), shift / precision, precision


def problem(shape):
    rng = np.random.default_rng(0)
    observed = marco.models.blur(rng.random(shape), 1.2, 2.4, 0.35)
    observed += NOISE_SD * rng.standard_normal(shape)
    return observed, marco.models.deblurring(observed, NOISE_SD, PRIOR_SD)


def slope(function, y, step=1e-3):
    weights = {-2: 1, -1: -8, 1: 8, 2: -1}
    along = [sum(w * function(y + k * step * e) for k, w in weights.items()) for e in np.eye(3)]
    return np.array(along) / (12 * step)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "oracle"),
    [
        ((7, 5), dense_posterior),
        ((6, 8), dense_posterior),
        ((1, 6), dense_posterior),
        ((8, 7), dense_posterior),
        ((64, 67), by_full_fft),
        ((33, 32), by_full_fft),
    ],
)
def test_marginal_and_gradient_at_any_width(strict, shape, oracle):
    observed, model = problem(shape)
    evaluate = jax.jit(jax.value_and_grad(model.log_marginal))
    values, gradients = (np.array(part) for part in zip(*map(evaluate, YS), strict=True))
    expected = np.array([oracle(observed, y)[0] for y in YS])
    np.testing.assert_allclose(values - values[1], expected - expected[1], rtol=1e-10, atol=1e-7)
    for y, gradient in zip(YS, gradients, strict=True):
        expected = slope(lambda y: oracle(observed, y)[0], y)
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("shape", [(64, 67), (49, 52), (29, 30)])
def test_marginal_alone_on_both_sides_of_every_support(strict, shape):
    observed, model = problem(shape)
    ys = [YS[1]]
    for support in FINE_SUPPORTS:
        edge = np.log(support / SUPPORT_SDS)
        ys += [np.array([edge - 1e-3, 0.1, 0.8]), np.array([-0.2, edge + 1e-3, -0.4])]
    values = np.array([jax.jit(model.log_marginal)(y) for y in ys])
    expected = np.array([by_full_fft(observed, y)[0] for y in ys])
    np.testing.assert_allclose(values - values[0], expected - expected[0], rtol=1e-10, atol=1e-7)


@pytest.mark.slow
def test_batches_of_mixed_widths_and_second_derivatives(strict):
    observed, model = problem((33, 32))
    expected = np.array([by_full_fft(observed, y)[0] for y in YS])
    values = jax.jit(jax.vmap(model.log_marginal))(YS)
    np.testing.assert_allclose(values - values[1], expected - expected[1], rtol=1e-10, atol=1e-7)
    curvature = slope(lambda y: slope(lambda y: by_full_fft(observed, y)[0], y), YS[1])
    np.testing.assert_allclose(
        jax.jit(jax.hessian(model.log_marginal))(YS[1]), curvature, rtol=1e-4
    )


@pytest.mark.parametrize("shape", [(7, 5), (6, 8)])
def test_joint_is_marginal_times_conditional(strict, shape):
    observed, model = problem(shape)
    rng, gaps, log_joint = np.random.default_rng(1), [], jax.jit(model.log_joint)
    for y in YS:
        log_marginal, mean, precision = dense_posterior(observed, y)
        x = rng.random(shape)
        offset = x.ravel() - mean
        conditional = 0.5 * (np.linalg.slogdet(precision)[1] - offset @ precision @ offset)
        gaps.append(log_joint(x, y) - log_marginal - conditional)
    assert np.ptp(gaps) < 1e-6


def draw_many(model, y, count):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(model.sample_conditional, (0, None)))(keys, y), float)


@pytest.mark.parametrize(
    ("shape", "offset"), [((5, 7), 0), ((6, 4), 0), ((5, 4), 0), ((4, 5), 0), ((6, 4), 1e7)]
)
def test_conditional_has_the_dense_mean_and_covariance(strict, shape, offset):
    observed, count = problem(shape)[0], 40_000
    model = marco.models.deblurring(observed + offset, NOISE_SD, PRIOR_SD)
    _, mean, precision = dense_posterior(observed, YS[3])
    draws = draw_many(model, YS[3], count).reshape(count, -1) - offset
    white = (draws - mean) @ np.linalg.cholesky(precision)
    identity = np.eye(len(mean))
    assert np.abs(white.mean(axis=0)).max() * np.sqrt(count) < 4.5
    errors = (white.T @ white / count - identity) * np.sqrt(count / (1 + identity))
    assert np.abs(errors).max() < 4.5
    assert abs(np.mean(white**4) - 3) < 4.5 * np.sqrt(96 / white.size)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(6, 5), (32, 34), (35, 33)])
def test_conditional_is_right_in_every_fourier_mode(strict, shape):
    (observed, model), count = problem(shape), 4000
    _, mean, precision = by_full_fft(observed, YS[1])
    white = (np.fft.fft2(draw_many(model, YS[1], count), norm="ortho") - mean) * precision**0.5
    assert np.abs(white.mean(axis=0)).max() * np.sqrt(count) < 4.5
    power = np.abs(white) ** 2
    assert np.abs((power.mean(axis=0) - 1) / power.std(axis=0)).max() * np.sqrt(count) < 5


def test_blur_is_the_dense_convolution():
    image = np.random.default_rng(2).random((6, 9))
    expected = circulant(kernel(YS[3], image.shape)) @ image.ravel()
    np.testing.assert_allclose(marco.models.blur(image, *BLURS[3]).ravel(), expected, atol=1e-13)


def test_marginal_resolves_an_accept_step_in_32_bit():
    observed, _ = problem((64, 67))
    model = marco.models.deblurring(observed + 100, NOISE_SD, PRIOR_SD)
    ys = YS[1] + 0.02 * np.random.default_rng(3).standard_normal((10, 3))
    with jax.enable_x64(False):
        values = np.asarray(jax.jit(jax.vmap(model.log_marginal))(ys), float)
    assert np.ptp(values - [by_full_fft(observed, y)[0] for y in ys]) < 0.02


@pytest.mark.parametrize("noise_sd", [1e-3, 1e-9, 1e-30])
def test_common_denominators_do_not_overflow(strict, noise_sd):
    observed, y = problem((33, 32))[0], np.array([-0.7, -0.6, 0.2])
    model = marco.models.deblurring(observed, noise_sd, PRIOR_SD)
    prior = np.fft.fft2(stencil(observed.shape)).real.ravel()[1:] / PRIOR_SD**2
    data = np.fft.fft2(observed, norm="ortho").ravel()[1:]

    def expected(y):
        variance = (
            noise_sd**2 + abs(np.fft.fft2(kernel(y, observed.shape)).ravel()[1:]) ** 2 / prior
        )
        return log_prior(y) - 0.5 * np.sum(abs(data) ** 2 / variance + np.log(variance))

    found = jax.jit(model.log_marginal)
    assert found(y + 0.1) - found(y) == pytest.approx(expected(y + 0.1) - expected(y), rel=1e-9)


@pytest.mark.slow
def test_model_serves_32_bit_callers_before_and_after_sampling():
    _, model = problem((7, 5))
    with jax.enable_x64(False):
        before = jax.jit(model.log_marginal)(YS[1])
        short_run(model, kernel="rwm", conditional=False)
        assert float(jax.jit(jax.vmap(model.log_marginal))(YS)[1]) == pytest.approx(
            float(before), rel=1e-5
        )


@pytest.mark.slow
def test_auto_and_mala_agree_with_quadrature():
    observed, model = problem((16, 15))
    runs = [
        marco.sample(model, kernel=kernel, draws=3000, conditional=False).posterior
        for kernel in ("auto", "mala")
    ]
    assert [run.attrs["kernel"] for run in runs] == ["independence", "mala"]
    centre, sd = runs[0]["y"].values.mean(axis=(0, 1)), runs[0]["y"].values.std(axis=(0, 1))
    axis = np.linspace(-5.5, 5.5, 15)
    grid = centre + sd * np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    values = np.array([by_full_fft(observed, y)[0] for y in grid])
    weights = np.exp(values - values.max())
    mean = np.average(grid, axis=0, weights=weights)
    for run in runs:
        assert_mean(run["y"], mean)
        assert_mean((run["y"] - mean) ** 2, np.average((grid - mean) ** 2, axis=0, weights=weights))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((np.array([[1.0, 2], [3, np.nan]]),), ValueError, "NaN.*row 1, column 1"),
        ((np.ones((4, 4, 3)),), ValueError, "two axes"),
        ((np.ma.masked_less(np.eye(3), 0.5),), ValueError, "masked"),
        (("photo.png",), TypeError, "real numbers"),
        ((np.eye(4), 0), ValueError, "noise_sd"),
        ((np.eye(4), 0.1, np.nan), ValueError, "prior_sd"),
    ],
)
def test_bad_input_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        marco.models.deblurring(*arguments)
