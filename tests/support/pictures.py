"""Inputs for the imaging tests. None is among the photographs that judge accuracy."""

import functools
import io

import numpy as np
from PIL import Image
from scipy.signal import fftconvolve
from skimage import color, data, transform

from marco_paper.restoration.cases import Case
from marco_paper.restoration.scenes import observe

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


def in_motion(length, angle, noise_sd):
    path = np.linspace(-length / 2, length / 2, 2000)
    edges = np.arange(-10.5, 11)
    kernel = np.histogram2d(path * np.sin(angle), path * np.cos(angle), [edges, edges])[0]
    moved = fftconvolve(motorcycle()[:200, 80:280], kernel / kernel.sum(), "valid")
    return moved + noise_sd * np.random.default_rng(0).standard_normal(moved.shape)
