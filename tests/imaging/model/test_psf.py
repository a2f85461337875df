"""A measured blur, as it comes from an instrument."""

import numpy as np
import pytest
from scipy import special
from support.pictures import RADIUS, gaussian, shake

from marco.imaging.model.spectral._psf import clean_psf, measured
from marco_paper.restoration.scenes import kernel

WITHOUT_BACKGROUND = {
    "box": np.ones((5, 5)),
    "line": np.ones((1, 8)),
    "tight-gaussian": gaussian(2)[12:-12, 12:-12],
    "tight-disc": (RADIUS <= 5)[10:-10, 10:-10] * 1.0,
    "airy": (special.j1(RADIUS + 1e-9) / (RADIUS + 1e-9)) ** 2,
    "shake": shake(),
}


@pytest.mark.parametrize("case", WITHOUT_BACKGROUND)
def test_a_kernels_own_rim_is_not_taken_for_background(case):
    psf = WITHOUT_BACKGROUND[case]
    np.testing.assert_allclose(clean_psf(7 * psf).kernel, psf / psf.sum(), atol=1e-9)


@pytest.mark.parametrize("noise_sd", [0, 3])
@pytest.mark.parametrize("rim", [0, 100])
@pytest.mark.parametrize("shape", [gaussian(2), shake()], ids=["gaussian", "shake"])
def test_background_and_its_noise_are_taken_off(shape, rim, noise_sd):
    light = np.pad(1000 * shape / shape.max(), rim)
    found = clean_psf(light + np.random.default_rng(0).normal(200, noise_sd, light.shape))
    assert found.background == pytest.approx(200, abs=0.5)
    assert abs(found.kernel - light / light.sum()).sum() < 0.05


def test_the_matching_gaussian_of_a_gaussian_is_itself_wherever_it_lies():
    blur = measured(np.pad(kernel(1.5, 2.4, 0.35), [(0, 5), (2, 0)]))
    np.testing.assert_allclose(blur.matched(np.empty(0)), [1.5**2, 2.4**2, 0.35 * 3.6], rtol=1e-3)
