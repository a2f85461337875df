"""Inputs for the imaging tests. None is among the photographs that judge accuracy."""

import functools
import io

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve
from skimage import color, data, transform

from marco_paper.restoration.cases import Case
from marco_paper.restoration.scenes import Scene, observe

BLUR = {"s1": 1.4, "s2": 2.2, "rho": -0.3}
NOISE_SD = 0.01


@functools.cache
def motorcycle(colour=False):
    picture = transform.downscale_local_mean(data.stereo_motorcycle()[0][:, :740] / 255, (2, 2, 1))
    picture = 0.05 + 0.9 * picture  # room for the noise, which would otherwise clip
    return picture if colour else color.rgb2gray(picture)


def scene(size=96, colour=False):
    return observe(motorcycle(colour), Case("", colour, size, **BLUR, noise_sd=NOISE_SD))


def as_bytes(image):
    return np.rint(255 * np.clip(image, 0, 1)).astype(np.uint8)


def through_jpeg(image, quality):
    file = io.BytesIO()
    Image.fromarray(as_bytes(image)).save(file, "jpeg", quality=quality)
    return np.asarray(Image.open(file))


RADIUS = np.hypot(*(np.indices((31, 31)) - 15))
_TIME = np.linspace(-1, 1, 400)


def gaussian(sd):
    return np.exp(-0.5 * (RADIUS / sd) ** 2)


def trail(rows, columns):
    """The blur of a camera that follows this path."""
    down, across = ((1 - abs(np.arange(-15, 16) - at[:, None])).clip(0) for at in (rows, columns))
    return down.T @ across


def shake():
    return trail(5 * _TIME**3 - 2 * _TIME, 4 * np.sin(2.5 * _TIME) + 3 * _TIME**2 - 1)


def streak(length, degrees):
    angle = np.radians(degrees)
    return trail(length / 2 * np.sin(angle) * _TIME, length / 2 * np.cos(angle) * _TIME)


def seen_through(psf, sharp, noise_sd=0.005, seed=0):
    """The scene without a rim of 24 pixels, so that it is not periodic."""
    inside = np.s_[24:-24, 24:-24]
    blurred = fftconvolve(sharp, psf / psf.sum(), "same")[inside]
    noise = noise_sd * np.random.default_rng(seed).standard_normal(blurred.shape)
    return Scene(sharp[inside], blurred + noise)


def covered(given, result):
    """[row, column]: the share of a pixel's channels that lie in their 95% intervals."""
    return np.atleast_3d(abs(result.mean - given.truth) <= 1.96 * result.std).mean(axis=2)


def assert_unmarked_are_covered(given, result):
    """All of them, and those among the scene's brightest twentieth, whatever the warnings."""
    inside, unmarked = covered(given, result), ~result.unreliable
    brightness = np.atleast_3d(given.truth).mean(axis=2)
    brightest = unmarked & (brightness >= np.quantile(brightness, 0.95))
    assert unmarked.mean() > 0.5 and inside[unmarked].mean() > 0.95
    # Choosing pixels by their true value favours those whose error is large and positive.
    assert brightest.sum() >= 30 and inside[brightest].mean() > 0.85
