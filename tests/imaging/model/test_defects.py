"""What is masked, and what must not be."""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data
from support.pictures import as_bytes, gaussian, motorcycle, scene, seen_through, streak

from marco.imaging.model._defects import code, find_defects


def codes_of(image):
    return find_defects(np.atleast_3d(image).astype(float), np.zeros(image.shape[:2], np.uint8))


def stars(sd):
    rng = np.random.default_rng(0)
    sky = (rng.random((200, 200)) < 0.003) * rng.lognormal(0, 1, (200, 200))
    return seen_through(gaussian(sd), sky, 0.001).observed


CLEAN = {
    "grey": lambda: scene(200).observed,
    "colour": lambda: scene(128, colour=True).observed,
    "in-focus": motorcycle,
    "motion": lambda: seen_through(streak(9, 0), motorcycle(), 0.002).observed,
    "narrow-stars": lambda: stars(0.9),
    "few-photons": lambda: np.random.default_rng(0).poisson(0.2, (128, 128)),
    "without-noise": lambda: as_bytes(ndimage.gaussian_filter(data.shepp_logan_phantom(), 2)),
}


@pytest.mark.parametrize("case", CLEAN)
def test_a_clean_picture_has_no_mask(case):
    assert not codes_of(CLEAN[case]()).any()


@pytest.mark.parametrize("noise_sd", [0, 0.005])
def test_a_frame_may_be_wide_uneven_and_noisy(noise_sd):
    widths = [(12, 3), (0, 1), (0, 0)]
    framed = np.pad(scene(colour=True).observed, widths, constant_values=1)
    framed += noise_sd * np.random.default_rng(0).standard_normal(framed.shape)
    np.testing.assert_array_equal(
        codes_of(framed) == code("frame"), ~np.pad(np.ones((96, 96), bool), widths[:2])
    )


def test_a_scale_bar_is_masked_with_its_lettering():
    plain = as_bytes(0.7 * scene(160).observed)
    picture = Image.fromarray(plain.copy())
    pen = ImageDraw.Draw(picture)
    pen.rectangle((20, 140, 70, 143), fill=255)
    pen.text((25, 122), "10 um", fill=255, font_size=14)
    changed, masked = abs(np.asarray(picture, int) - plain) > 20, codes_of(np.asarray(picture)) > 0
    assert masked[changed].mean() > 0.97
    assert not (masked & ~ndimage.maximum_filter(changed, 7)).any()


def test_dead_pixels_small_clusters_and_those_on_the_border_are_found():
    observed = scene(128).observed.copy()
    places = ([0, 50, 50, 80, 80, 81, 100], [60, 20, 21, 90, 91, 90, 127])
    observed[places] = [2, 1.8, 2.1, 1.7, 2.2, 1.9, -1]
    assert set(zip(*np.nonzero(codes_of(observed)), strict=True)) == set(zip(*places, strict=True))


def test_clipped_highlights_are_found():
    observed = np.minimum(1.6 * scene(128).observed, 1)
    clipped = codes_of(observed) == code("clipped")
    assert clipped[observed == 1].mean() > 0.95 and not clipped[observed < 1].any()
