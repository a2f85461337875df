"""The image given the parameters: its moments, and exact draws."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from marco.imaging.model.conditional._margin import FINE, ROUGH, ImageWindow, Margin, convolve
from marco.imaging.model.spectral._blurs import Blur
from marco.imaging.model.spectral._spectrum import FrequencyGrid, Spectra

# Draws that measure what holes and uneven noise add to the variance. Large images get the fewest.
FEWEST_PROBES, MOST_PROBES, _PROBED_PIXELS = 16, 64, 2**22
_BATCH_PIXELS = 2**19
_BASE = 0.8  # of the least noise variance: the rest of each pixel's noise is its `extra`


class Observation(NamedTuple):
    components: np.ndarray
    window: ImageWindow
    blur: Blur
    unevenness: np.ndarray | None = None  # each pixel's noise variance over noise_sd²

    def models(self, theta: np.ndarray, grid: FrequencyGrid) -> list[Spectra]:
        """Each component's stationary model, with the noise that all pixels have."""
        share = 1.0 if self.unevenness is None else _BASE * float(self.unevenness.min())
        return [each._replace(white=share * each.white) for each in grid.spectra(theta, self.blur)]

    def margin(self, model: Spectra) -> Margin:
        extra = None
        if self.unevenness is not None:
            extra = model.white * (self.unevenness / (_BASE * self.unevenness.min()) - 1)
        return Margin(model.data_precision(), self.window, extra)


class Completed(NamedTuple):
    """The data with what is hidden at its mean, at the parameters' mode."""

    transforms: list[np.ndarray]  # of each component
    hidden_variance: np.ndarray  # [component, row, column]


def complete(
    observation: Observation,
    theta: np.ndarray,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> Completed:
    components, window = observation.components, observation.window
    transforms, variances = [], np.empty(components.shape, np.float32)
    plain = window.seen.all() and observation.unevenness is None
    size = math.prod(window.padded)
    probes = 0 if plain else int(np.clip(_PROBED_PIXELS // size, FEWEST_PROBES, MOST_PROBES))
    batch = max(1, _BATCH_PIXELS // size)
    for index, model in enumerate(observation.models(theta, FrequencyGrid(window.padded))):
        margin, gain = observation.margin(model), model.conditional()[0]
        transforms.append(fft.rfft2(margin.fill(components[index])).astype(np.complex64))
        borders = margin if plain else Margin(model.data_precision(), window.without_holes())
        variances[index] = borders.added_variance(gain)
        advance(1 / len(components) / (1 + probes))
        # By the law of total variance, the rest is that of the mean given the whole window.
        for first in range(0, probes, batch):
            nothing = np.zeros((min(batch, probes - first), *window.seen.shape))
            error = borders.fill(window.crop(margin.fill(nothing, rng, FINE)), None, ROUGH)
            variances[index] += np.sum(window.crop(convolve(error, gain)) ** 2, axis=0) / probes
            advance(len(nothing) / len(components) / (1 + probes))
    return Completed(transforms, variances)


def moments(
    observation: Observation,
    completed: Completed,
    thetas: np.ndarray,
    mixing: np.ndarray,
    advance: Callable[[float], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance [row, column, channel] over `thetas`, by the law of total variance."""
    window = observation.window
    grid = FrequencyGrid(window.padded, np.float32)
    mixing = mixing.astype(np.float32)
    mean, scatter = np.zeros((2, *window.seen.shape, mixing.shape[1]), np.float32)
    within = np.zeros(len(mixing), np.float32)
    means = np.empty(completed.hidden_variance.shape, np.float32)
    for count, theta in enumerate(thetas, 1):
        for index, model in enumerate(observation.models(theta, grid)):
            gain, variance = model.conditional()
            means[index] = window.crop(fft.irfft2(gain * completed.transforms[index], grid.shape))
            within[index] += average(variance, grid.shape) / len(thetas)
        change = np.tensordot(means, mixing, (0, 0))
        change -= mean
        mean += change / count  # Welford's update
        scatter += (1 - 1 / count) * change**2
        advance(1 / len(thetas))
    scatter /= len(thetas)
    scatter += np.tensordot(completed.hidden_variance + within[:, None, None], mixing**2, (0, 0))
    return mean, scatter


def draw(observation: Observation, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw of the scene's components given θ: first the hidden data, then the scene."""
    components, window = observation.components, observation.window
    scene = np.empty_like(components)
    for index, model in enumerate(observation.models(theta, FrequencyGrid(window.padded))):
        filled = observation.margin(model).fill(components[index], rng)
        gain, variance = model.conditional()
        scatter = convolve(rng.standard_normal(window.padded), np.sqrt(variance))
        scene[index] = window.crop(convolve(filled, gain) + scatter)
    return scene


def average(half_spectrum: np.ndarray, shape: tuple[int, int]) -> float:
    """The mean over the whole grid of a symmetric spectrum."""
    columns = half_spectrum.sum(axis=0, dtype=np.float64)
    return float(columns.sum() + columns[1 : (shape[1] + 1) // 2].sum()) / (shape[0] * shape[1])
