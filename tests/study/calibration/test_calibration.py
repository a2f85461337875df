"""Calibration passes for the library, and catches a sampler broken on purpose."""

import dataclasses

import jax
import numpy as np
import pytest

import marco
from marco_paper import runs
from marco_paper.calibration import chains, section, simulate, uniformity
from marco_paper.calibration.compute import calibrate
from marco_paper.calibration.ranks import QUANTITIES, draw_problems, ranks
from marco_paper.calibration.recovery import recover

SIZE, REPLICATES = 8, 120


def rejected(build=marco.models.deblurring, wrap=marco.marco_kernel):
    problems = draw_problems(0, SIZE, REPLICATES)
    found = ranks(problems, *chains.posterior_draws(wrap, problems.observed, 0, build))
    p_values = [uniformity.p_value(row, chains.KEPT + 1) for row in found]
    return {name for name, p in zip(QUANTITIES, p_values, strict=True) if p <= section.ALPHA}


@pytest.mark.slow
def test_both_samplers_are_calibrated_and_the_controls_are_not(tmp_path):
    calibrate(tmp_path / "ranks.npz", 0, SIZE, REPLICATES)
    curves = section.calibration_values(runs.load(tmp_path / "ranks.npz"))["curves"]
    assert curves["marco"]["outside"] == curves["oneblock"]["outside"] == []
    assert "roughness" in curves["too_wide"]["outside"]
    assert "misfit" in curves["wrong_y"]["outside"]


@pytest.mark.whole
def test_a_conditional_whose_variance_is_off_is_caught():
    def too_narrow(observed):
        model = marco.models.deblurring(observed)

        def draw(key, y):  # the right mean, and 0.9² + 0.1² of the variance
            pair = jax.vmap(model.sample_conditional, (0, None))(jax.random.split(key), y)
            return 0.9 * pair[0] + 0.1 * pair[1]

        return dataclasses.replace(model, sample_conditional=draw)

    assert "roughness" in rejected(build=too_narrow)


@pytest.mark.whole
def test_an_x_paired_with_the_wrong_y_is_caught_by_the_joint_functions_alone():
    def x_from_the_old_y(on_y, sample_conditional):
        kernel = marco.marco_kernel(on_y, sample_conditional)

        def step(key, state):
            for_y, for_x = jax.random.split(key)
            moved, info = kernel.step(for_y, state)
            return moved._replace(x=sample_conditional(for_x, state.position)), info

        return kernel._replace(step=step)

    assert {"misfit"} <= rejected(wrap=x_from_the_old_y) <= {"misfit", "blurred_pixel"}


@pytest.mark.parametrize("size", [5, 6])
def test_prior_images_have_the_laplacians_covariance(size):
    count, cycle = 20_000, np.roll(np.eye(size), 1, axis=0)
    along = 2 * np.eye(size) - cycle - cycle.T
    laplacian = np.kron(along, np.eye(size)) + np.kron(np.eye(size), along)
    expected = simulate.PRIOR_SD**2 * np.linalg.pinv(laplacian, rcond=1e-9)
    images = simulate.draw_images(np.random.default_rng(0), count, size).reshape(count, -1)
    assert images.mean(axis=1) == pytest.approx(simulate.IMAGE_MEAN)
    assert np.abs(np.cov(images.T) - expected).max() < 5 * expected[0, 0] * np.sqrt(2 / count)


@pytest.mark.parametrize("size", [7, 8])
def test_the_simulators_blur_is_the_librarys(size):
    image, y = np.random.default_rng(0).random((size, size)), np.array([0.2, 0.9, 0.4])
    expected = marco.models.blur(image, *np.exp(y[:2]), np.tanh(y[2]))
    assert simulate.blur(image, y) == pytest.approx(expected)


@pytest.mark.slow
def test_the_blur_is_recovered_from_an_image_that_the_prior_drew(tmp_path):
    blur = {"s1": 1.0, "s2": 2.0, "rho": -0.3}
    model = {"size": 48, "blur": blur, "noise_sd": 0.005, "prior_sd": 0.1}
    recover(tmp_path / "run.npz", seed=0, **model, chains=2, warmup=300, draws=300)
    y = runs.load(tmp_path / "run.npz").arrays["y"].reshape(-1, 3)
    assert np.all(np.abs(y.mean(axis=0) - [0, np.log(2), np.arctanh(-0.3)]) < 4 * y.std(axis=0))
    assert np.all(y.std(axis=0) < 0.05)
