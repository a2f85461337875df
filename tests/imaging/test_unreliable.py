"""The map of unreliable error bars, on photographs that had no part in setting its rule."""

import numpy as np
import pytest
from support.pictures import assert_unmarked_are_covered, covered

import marco
from marco_paper.restoration.cases import Case
from marco_paper.restoration.scenes import kernel, observe, photograph

pytestmark = [pytest.mark.usefixtures("without_chains"), pytest.mark.filterwarnings("error")]

BLUR = (2.2, 1.4, -0.3)
WAYS = pytest.mark.parametrize(
    "options", [{"blur": "gaussian"}, {"psf": kernel(*BLUR)}], ids=["inferred", "psf"]
)


@WAYS
@pytest.mark.parametrize(
    ("name", "colour", "side"),
    [("rocket", False, 320), ("camera", False, 192), ("coffee", True, 160)],
)
def test_a_minority_is_marked_and_the_rest_is_covered(name, colour, side, options):
    given = observe(photograph(name, colour), Case(name, colour, side, *BLUR, 0.005))
    result = marco.deblur(given.observed, **options)
    assert result.unreliable.shape == (side, side)
    assert result.findings["unreliable_share"] == result.unreliable.mean() < 0.4
    assert covered(given, result)[result.unreliable].mean() < 0.92  # the marks are deserved
    assert_unmarked_are_covered(given, result)


@WAYS
@pytest.mark.parametrize("colour", [False, True])
def test_a_draw_from_the_prior_is_hardly_marked(colour, options):
    k = np.hypot(np.fft.fftfreq(256)[:, None], np.fft.rfftfreq(256))
    k[0, 0] = np.inf
    white = np.random.default_rng(0).standard_normal((3, 256, 256))
    fields = np.moveaxis(np.fft.irfft2(np.fft.rfft2(white) * k**-1.4), 0, -1)
    picture = 0.5 + 0.1 * (fields if colour else fields[..., 0]) / fields.std()
    given = observe(picture, Case("", colour, 128, *BLUR, 0.003))
    assert marco.deblur(given.observed, **options).unreliable.mean() < 0.02
