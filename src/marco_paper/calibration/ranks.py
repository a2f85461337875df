"""Simulation-based calibration: where the truth ranks among posterior draws."""

from typing import NamedTuple

import numpy as np

from marco_paper.calibration import simulate

# The last two depend on x and y together: only they can see an x that belongs to another y.
QUANTITIES = (
    "log_s1",
    "log_s2",
    "atanh_rho",
    "pixel",
    "image_mean",
    "roughness",
    "blurred_pixel",
    "misfit",
)


class Problems(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    observed: np.ndarray


def draw_problems(seed: int, size: int, replicates: int) -> Problems:
    rng = np.random.default_rng(seed)
    x, y = simulate.draw_images(rng, replicates, size), simulate.draw_blurs(rng, replicates)
    return Problems(x, y, simulate.observe(rng, x, y))


def ranks(problems: Problems, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How many draws fall below the truth: [quantity, replicate], from [replicate, draw, ...]."""
    observed = problems.observed[:, None]
    truth = _quantities(problems.x[:, None], problems.y[:, None], observed)
    return (_quantities(x, y, observed) < truth).sum(axis=-1)


def _quantities(x: np.ndarray, y: np.ndarray, observed: np.ndarray) -> np.ndarray:
    blurred, image = simulate.blur(x, y), (-2, -1)
    roughness = sum(((x - np.roll(x, 1, axis)) ** 2).sum(axis=image) for axis in image)
    misfit = ((blurred - observed) ** 2).sum(axis=image)
    of_image = (x[..., 0, 0], x.mean(axis=image), roughness, blurred[..., 0, 0], misfit)
    return np.stack([*np.moveaxis(y, -1, 0), *of_image])
