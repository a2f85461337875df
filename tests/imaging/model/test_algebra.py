"""The Fourier and border algebra against dense matrices."""

import numpy as np
import pytest
from scipy import linalg, stats

from marco.imaging.model import _conditional
from marco.imaging.model._fit import fit
from marco.imaging.model._margin import convolve
from marco.imaging.model._marginal import log_marginal
from marco.imaging.model._parameters import Prior, build_prior
from marco.imaging.model._periodogram import select
from marco.imaging.model._spectrum import features, frequencies, spectra
from marco.runtime._runtime import one_blas_thread
from marco_paper.restoration.scenes import kernel

THETA = np.array([0.0, 0.3, 0.4, -0.3, 0.2, -0.3, 0.1, 0.2, 0.5, 0.3, -3.0, -1.0, 1.4])
WINDOW = (14, 17)


@pytest.fixture(scope="module", autouse=True)
def quiet_blas():
    with one_blas_thread():
        yield


def circulant(half_spectrum, shape):
    response = np.fft.irfft2(half_spectrum, shape)
    rows, columns = np.indices(shape).reshape(2, -1)
    return response[rows[:, None] - rows, columns[:, None] - columns]


def model_on(shape, theta=THETA):
    (model,) = spectra(theta, features(*frequencies(shape)))
    return model


@pytest.fixture(scope="module", params=[(26, 30), (27, 29)], ids=["even", "odd"])
def dense(request):
    """The posterior of the scene in the window, given the window alone."""
    padded = request.param
    observed = np.random.default_rng(0).standard_normal(WINDOW).cumsum(axis=1) * 0.1
    model = model_on(padded)
    seen = np.ravel_multi_index(np.indices(WINDOW).reshape(2, -1), padded)
    blur = circulant(model.blur, padded)[seen]
    prior_precision = 1 / model.scene
    prior_precision[0, 0] = 0
    covariance = linalg.inv(circulant(prior_precision, padded) + blur.T @ blur / model.noise)
    mean = covariance @ blur.T @ observed.ravel() / model.noise
    return padded, observed, mean[seen].reshape(WINDOW), covariance[np.ix_(seen, seen)]


def moments(observed, thetas, padded):
    completed = _conditional.complete(observed[None], THETA, padded)
    both = _conditional.moments(completed, np.array(thetas), padded, np.eye(1), lambda share: None)
    return [values[..., 0] for values in both]


def test_the_blur_is_the_papers_kernel():
    theta = np.concatenate([np.log([1.5, 2.4]), [np.arctanh(0.35)], THETA[3:]])
    response = np.fft.irfft2(model_on((49, 49), theta).blur, (49, 49))
    np.testing.assert_allclose(np.fft.fftshift(response), kernel(1.5, 2.4, 0.35), atol=1e-6)


@pytest.mark.parametrize("shape", [(12, 16), (11, 13)])
def test_every_feature_belongs_to_a_real_filter(shape):
    grid = features(*frequencies(shape))
    np.testing.assert_allclose(np.fft.rfft2(np.fft.irfft2(grid, shape)), grid, atol=1e-12)


def test_the_marginal_is_the_gaussian_density_of_a_periodic_image():
    shape = (11, 13)  # odd, so that only the mean level is left out
    image = np.random.default_rng(0).standard_normal(shape) * 0.1
    selection = select(shape, 1000)
    data = selection.periodogram(selection.power(image)[None], 1.0)
    prior = Prior(THETA - 0.2, np.full(len(THETA), 0.7))
    contrasts = linalg.null_space(np.ones((1, image.size)))

    def dense_density(theta):
        model = model_on(shape, theta)
        blur = circulant(model.blur, shape)
        covariance = blur @ circulant(model.scene, shape) @ blur.T + model.noise * np.eye(len(blur))
        law = stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts)
        return law.logpdf(image.ravel() @ contrasts) + stats.norm(*prior).logpdf(theta).sum()

    other = THETA + np.random.default_rng(1).normal(0, 0.3, len(THETA))
    change = log_marginal(other, data, prior) - log_marginal(THETA, data, prior)
    assert change == pytest.approx(dense_density(other) - dense_density(THETA), rel=1e-8)


def test_the_mean_is_exact_up_to_the_borders(dense):
    padded, observed, mean, _ = dense
    np.testing.assert_allclose(moments(observed, [THETA], padded)[0], mean, atol=1e-5)


def test_the_sd_is_close_along_the_borders_and_in_the_corners(dense):
    padded, observed, _, covariance = dense
    exact = np.sqrt(covariance.diagonal()).reshape(WINDOW)
    assert exact[0, 8] > 1.04 * exact[7, 8]  # there is a border effect to get right
    error = abs(np.sqrt(moments(observed, [THETA], padded)[1]) / exact - 1)
    assert max(error[4:-4].max(), error[:, 4:-4].max()) < 0.01
    assert error.max() < 0.1


def test_doubt_about_the_blur_adds_to_the_variance(dense):
    padded, observed, *_ = dense
    thetas = [THETA + step * np.eye(len(THETA))[0] for step in (-0.3, 0.0, 0.4)]
    means, variances = zip(*(moments(observed, [theta], padded) for theta in thetas), strict=True)
    mean, variance = moments(observed, thetas, padded)
    np.testing.assert_allclose(mean, np.mean(means, axis=0), atol=1e-6)
    np.testing.assert_allclose(variance, np.mean(variances, 0) + np.var(means, 0), rtol=1e-4)


def test_draws_have_the_exact_law(dense):
    padded, observed, mean, covariance = dense
    rng = np.random.default_rng(0)
    draws = np.array([_conditional.draw(observed[None], THETA, padded, rng) for _ in range(150)])
    errors = (draws - mean).reshape(len(draws), -1)
    white = linalg.solve_triangular(linalg.cholesky(covariance, lower=True), errors.T, lower=True)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
    rim = np.ones(WINDOW, bool)
    rim[1:-1, 1:-1] = False
    squares = (errors**2 / covariance.diagonal())[:, rim.ravel()].mean(axis=1)
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares)


def test_the_approximate_marginal_is_calibrated_on_windows_drawn_from_the_model():
    shape, rng = (256, 256), np.random.default_rng(0)
    theta = np.concatenate([np.log([1.3, 2.0]), [0.3], np.zeros(7), np.log([0.05, 0.25]), [1.4]])
    model = model_on(shape, theta)
    spread = np.sqrt(model.blur**2 * model.scene + model.noise)
    scores = []
    for _ in range(60):
        window = convolve(rng.standard_normal(shape), spread)[None, :80, :80]
        mode = fit(window, build_prior(window, {}, 1.0), rng, lambda share: None).mode
        scores.append((mode.theta - theta) / np.sqrt(linalg.inv(mode.information).diagonal()))
    squares = np.array(scores)[:, [0, 1, 2, 10]] ** 2  # the blur and the noise
    assert abs(squares.mean() - 1) < 4 * np.sqrt(2 / squares.size)
