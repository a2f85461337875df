"""The Fourier and border algebra against dense matrices."""

import numpy as np
import pytest
from scipy import linalg, stats

from marco.imaging.model.conditional import _moments
from marco.imaging.model.conditional._margin import ImageWindow, convolve
from marco.imaging.model.conditional._moments import Observation
from marco.imaging.model.fitting._choice import choose
from marco.imaging.model.fitting._fit import fit, pilot
from marco.imaging.model.spectral._blurs import AIRY, DEFOCUS, GAUSSIAN, MOTION
from marco.imaging.model.spectral._marginal import Marginal
from marco.imaging.model.spectral._parameters import ParameterPrior
from marco.imaging.model.spectral._periodogram import select
from marco.imaging.model.spectral._psf import measured
from marco.imaging.model.spectral._spectrum import FrequencyGrid, features, frequencies
from marco.runtime._runtime import one_blas_thread
from marco_paper.restoration.scenes import kernel

SCENE = [-0.3, 0.2, -0.3, 0.1, 0.2, 0.5, 0.3, 0.1, -3.0, -1.0, 1.4]
LOPSIDED = np.array([[0, 1, 2, 0], [1, 5, 3, 1], [0, 0, 1, 4]]) / 18
BLURS = {
    "gaussian": (GAUSSIAN, [0.0, 0.3, 0.4]),
    "motion": (MOTION, [1.6, -0.8, -2.0, 0.5, -1.0]),
    "defocus": (DEFOCUS, [0.7, -0.8, -2.0]),
    "airy": (AIRY, [1.0, -0.8]),
    "psf": (measured(LOPSIDED), []),
}
THETA = np.array(BLURS["gaussian"][1] + SCENE)
WINDOW = (14, 17)


@pytest.fixture(scope="module", autouse=True)
def quiet_blas():
    with one_blas_thread():
        yield


def circulant(half_spectrum, shape):
    response = np.fft.irfft2(half_spectrum, shape)
    rows, columns = np.indices(shape).reshape(2, -1)
    return response[rows[:, None] - rows, columns[:, None] - columns]


def model_on(shape, theta=THETA, blur=GAUSSIAN):
    (model,) = FrequencyGrid(shape).spectra(np.asarray(theta), blur)
    return model


def dense_posterior(padded, family="gaussian", holes=False, uneven=False):
    """The scene in the window, given the observed pixels alone."""
    blur, own = BLURS[family]
    theta, rng = np.array(own + SCENE), np.random.default_rng(0)
    observed = rng.standard_normal(WINDOW).cumsum(axis=1) * 0.1
    seen, unevenness = np.ones(WINDOW, bool), rng.uniform(0.1, 3, WINDOW) if uneven else None
    if holes:
        seen[4:10, 3:9] = seen[0] = seen[:, 12] = seen[-1, -3:] = False
    model = model_on(padded, theta, blur)
    inside = np.ravel_multi_index(np.indices(WINDOW).reshape(2, -1), padded)
    used = inside[seen.ravel()]
    noise = circulant(model.rough + 0 * model.scene, padded)[np.ix_(used, used)]
    noise += model.white * np.diag(unevenness[seen] if uneven else np.ones(len(used)))
    forward = circulant(model.blur, padded)[used]
    weighed = linalg.solve(noise, forward).T
    prior_precision = 1 / model.scene
    prior_precision[0, 0] = 0
    covariance = linalg.inv(circulant(prior_precision, padded) + weighed @ forward)
    mean = (covariance @ weighed @ observed[seen])[inside].reshape(WINDOW)
    observation = Observation(
        (observed + 5 * ~seen)[None], ImageWindow(seen, padded), blur, unevenness
    )
    return observation, theta, mean, covariance[np.ix_(inside, inside)]


@pytest.fixture(scope="module", params=[(26, 30), (27, 29)], ids=["even", "odd"])
def dense(request):
    return dense_posterior(request.param)


@pytest.fixture(scope="module")
def holed():
    return dense_posterior((26, 30), "psf", holes=True, uneven=True)


def moments(observation, theta, thetas=None):
    completed = _moments.complete(observation, theta, np.random.default_rng(0), lambda _: None)
    thetas = np.array(thetas or [theta])
    both = _moments.moments(observation, completed, thetas, np.eye(1), lambda _: None)
    return [values[..., 0] for values in both]


def test_the_blur_is_the_papers_kernel():
    theta = np.concatenate([np.log([1.5, 2.4]), [np.arctanh(0.35)], THETA[3:]])
    response = np.fft.irfft2(model_on((49, 49), theta).blur, (49, 49))
    np.testing.assert_allclose(np.fft.fftshift(response), kernel(1.5, 2.4, 0.35), atol=1e-6)


@pytest.mark.parametrize("shape", [(12, 16), (11, 13)])
def test_every_feature_belongs_to_a_real_filter(shape):
    grid = features(*frequencies(shape))
    np.testing.assert_allclose(np.fft.rfft2(np.fft.irfft2(grid, shape)), grid, atol=1e-12)


def test_a_measured_blur_is_a_convolution_about_its_middle_pixel():
    response = np.fft.irfft2(model_on((8, 8), SCENE, BLURS["psf"][0]).blur, (8, 8))
    np.testing.assert_allclose(np.roll(response, (1, 2), (0, 1))[:3, :4], LOPSIDED, atol=1e-12)


def marginal_of(family, image):
    blur, own = BLURS[family]
    theta, selection = np.array(own + SCENE), select(image.shape, 1000)
    data = selection.periodogram(selection.power(image)[None], 1.0, np.float64)
    return Marginal(data, blur, ParameterPrior(theta - 0.2, np.full(len(theta), 0.7))), theta


@pytest.mark.parametrize("family", BLURS)
def test_the_marginal_is_the_gaussian_density_of_a_periodic_image(family):
    shape = (11, 13)  # odd, so that only the mean level is left out
    image = np.random.default_rng(0).standard_normal(shape) * 0.1
    marginal, theta = marginal_of(family, image)
    contrasts = linalg.null_space(np.ones((1, image.size)))

    def dense_density(theta):
        model = model_on(shape, theta, marginal.blur)
        blur = circulant(model.blur, shape)
        covariance = blur @ circulant(model.scene, shape) @ blur.T
        covariance += circulant(model.white + model.rough + 0 * model.scene, shape)
        normal = stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts)
        return (
            normal.logpdf(image.ravel() @ contrasts)
            + stats.norm(*marginal.prior).logpdf(theta).sum()
        )

    other = theta + np.random.default_rng(1).normal(0, 0.3, len(theta))
    change = marginal.value(other) - marginal.value(theta)
    assert change == pytest.approx(dense_density(other) - dense_density(theta), rel=1e-8)
    steps = 1e-4 * np.eye(len(theta))
    gradients = (marginal.values(theta + steps) - marginal.values(theta - steps)) / 2e-4
    np.testing.assert_allclose(marginal.derivatives(theta)[0], gradients, rtol=0.01, atol=0.05)


def test_single_precision_moves_the_log_density_by_thousandths():
    shape, rng = (512, 512), np.random.default_rng(0)
    model, selection = model_on(shape), select(shape, 2**17)
    power = selection.power(
        convolve(rng.standard_normal(shape), np.sqrt(model.signal() + model.white))
    )
    thetas, prior = (
        THETA + rng.normal(0, 0.003, (16, len(THETA))),
        ParameterPrior(THETA, 1 + 0 * THETA),
    )
    single, double = (
        Marginal(selection.periodogram(power[None], 1.0, dtype), GAUSSIAN, prior).values(thetas)
        for dtype in (np.float32, np.float64)
    )
    assert np.std(single - double) < 5e-3


@pytest.mark.parametrize("family", BLURS)
@pytest.mark.parametrize("flaw", [{}, {"holes": True}, {"holes": True, "uneven": True}], ids=str)
def test_the_mean_is_exact_up_to_the_borders_and_in_the_holes(few_probes, family, flaw):
    observation, theta, mean, _ = dense_posterior((22, 24), family, **flaw)
    np.testing.assert_allclose(moments(observation, theta)[0], mean, atol=2e-5)


def test_the_sd_is_close_along_the_borders_and_in_the_corners(dense):
    observation, theta, _, covariance = dense
    exact = np.sqrt(covariance.diagonal()).reshape(WINDOW)
    assert exact[0, 8] > 1.04 * exact[7, 8]  # there is a border effect to get right
    error = abs(np.sqrt(moments(observation, theta)[1]) / exact - 1)
    assert max(error[4:-4].max(), error[:, 4:-4].max()) < 0.01
    assert error.max() < 0.1


def test_the_sd_in_the_holes_is_right_within_its_monte_carlo_error(holed, monkeypatch):
    monkeypatch.setattr(_moments, "MOST_PROBES", 600)
    observation, theta, _, covariance = holed
    exact = np.sqrt(covariance.diagonal()).reshape(WINDOW)
    assert exact[7, 6] > 2 * exact[11, 10]
    error = abs(np.sqrt(moments(observation, theta)[1]) / exact - 1)
    assert error[2:-2, 2:-2].max() < 4 / np.sqrt(2 * 600)


def test_uncertainty_about_the_blur_adds_to_the_variance(dense):
    thetas = [THETA + step * np.eye(len(THETA))[0] for step in (-0.3, 0.0, 0.4)]
    means, variances = zip(*(moments(dense[0], THETA, [theta]) for theta in thetas), strict=True)
    mean, variance = moments(dense[0], THETA, thetas)
    np.testing.assert_allclose(mean, np.mean(means, axis=0), atol=1e-6)
    np.testing.assert_allclose(variance, np.mean(variances, 0) + np.var(means, 0), rtol=1e-4)


def assert_exact_distribution(observation, theta, mean, covariance):
    rng = np.random.default_rng(0)
    draws = np.array([_moments.draw(observation, theta, rng) for _ in range(60)])
    errors = (draws - mean).reshape(len(draws), -1)
    white = linalg.solve_triangular(linalg.cholesky(covariance, lower=True), errors.T, lower=True)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)
    doubtful = np.ones(WINDOW, bool)
    doubtful[1:-1, 1:-1] = ~observation.window.seen[1:-1, 1:-1]
    squares = (errors**2 / covariance.diagonal())[:, doubtful.ravel()].mean(axis=1)
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares)


def test_draws_have_the_exact_distribution(dense):
    assert_exact_distribution(*dense)


@pytest.mark.slow
def test_draws_have_the_exact_distribution_with_holes_and_uneven_noise(holed):
    assert_exact_distribution(*holed)


@pytest.mark.slow
@pytest.mark.parametrize("count", [12, pytest.param(60, marks=pytest.mark.whole)])
def test_the_approximate_marginal_is_calibrated_on_windows_drawn_from_the_model(count):
    shape, rng = (256, 256), np.random.default_rng(0)
    theta = np.concatenate([np.log([1.3, 2.0]), [0.3], np.zeros(8), np.log([0.05, 0.25]), [1.4]])
    model = model_on(shape, theta)
    spread, seen = np.sqrt(model.signal() + model.white), np.ones((80, 80), bool)
    scores = []
    for _ in range(count):
        window = convolve(rng.standard_normal(shape), spread)[None, :80, :80]
        first = pilot(window, seen, choose(window[0], [GAUSSIAN], {}).best, {})
        mode, marginal, _ = fit(window, first, rng, lambda share: None)
        error = (mode.theta - theta)[marginal.prior.free]
        scores.append(error / np.sqrt(linalg.inv(mode.information).diagonal()))
    squares = np.array(scores)[:, [0, 1, 2, 10]] ** 2  # the blur and the noise
    assert abs(squares.mean() - 1) < 4 * np.sqrt(2 / squares.size)
