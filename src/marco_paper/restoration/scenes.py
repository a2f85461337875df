"""Blur a photograph as a camera would, and score a restoration against the original."""

from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve
from skimage import color, data

from marco_paper.restoration.cases import Case

RADIUS = 24  # of the kernel, and so of the rim that is cropped away: six sds of the widest blur


class Scene(NamedTuple):
    truth: np.ndarray
    observed: np.ndarray


def kernel(s1: float, s2: float, rho: float, radius: int = RADIUS) -> np.ndarray:
    """The paper's Gaussian kernel, centred."""
    offsets = np.arange(-radius, radius + 1)
    u, v = offsets[:, None] / s1, offsets[None, :] / s2
    weights = np.exp(-0.5 * (u**2 - 2 * rho * u * v + v**2) / (1 - rho**2))
    return weights / weights.sum()


def photograph(name: str, colour: bool) -> np.ndarray:
    picture = getattr(data, name)() / 255
    return color.rgb2gray(picture) if picture.ndim == 3 and not colour else picture


def observe(picture: np.ndarray, case: Case, seed: int = 0) -> Scene:
    """Blur, crop the centre so that nothing is periodic, add noise, and round to 8 bits."""
    sides = [min(case.size, side - 2 * RADIUS) for side in picture.shape[:2]]
    top, left = ((full - side) // 2 for full, side in zip(picture.shape[:2], sides, strict=True))
    seen = picture[top - RADIUS : top + sides[0] + RADIUS, left - RADIUS : left + sides[1] + RADIUS]
    weights = kernel(case.s1, case.s2, case.rho)
    blurred = fftconvolve(np.atleast_3d(seen), weights[..., None], "valid", axes=(0, 1))
    truth = seen[RADIUS:-RADIUS, RADIUS:-RADIUS]
    noise = case.noise_sd * np.random.default_rng(seed).standard_normal(truth.shape)
    return Scene(truth, np.rint(255 * np.clip(blurred.reshape(truth.shape) + noise, 0, 1)) / 255)


def gain(scene: Scene, restored: np.ndarray) -> float:
    """How much nearer the truth `restored` is than the observed image, in dB, over all pixels."""
    before, after = (np.mean((image - scene.truth) ** 2) for image in (scene.observed, restored))
    return float(10 * np.log10(before / after))


def coverage(scene: Scene, mean: np.ndarray, std: np.ndarray) -> float:
    """The share of true pixels inside their 95% interval."""
    return float(np.mean(abs(mean - scene.truth) <= 1.96 * std))
