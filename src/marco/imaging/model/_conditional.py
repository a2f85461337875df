"""The image given the parameters: its moments in closed form, and exact draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from marco.imaging.model._margin import Margin, convolve
from marco.imaging.model._spectrum import features, frequencies, spectra


class Completed(NamedTuple):
    """The data with the margin at its mean, at the parameters' mode."""

    transforms: list[np.ndarray]  # of each component
    border_variance: np.ndarray  # [component, row, column]


def complete(components: np.ndarray, theta: np.ndarray, padded: tuple[int, int]) -> Completed:
    window = components.shape[1:]
    transforms, variances = [], np.empty(components.shape, np.float32)
    models = spectra(theta, features(*frequencies(padded)))
    for index, (field, model) in enumerate(zip(components, models, strict=True)):
        margin = Margin(model.data_precision(), window, padded)
        transforms.append(fft.rfft2(margin.fill(field)).astype(np.complex64))
        variances[index] = margin.added_variance(model.conditional()[0])
    return Completed(transforms, variances)


def moments(
    completed: Completed,
    thetas: np.ndarray,
    padded: tuple[int, int],
    mixing: np.ndarray,
    advance: Callable[[float], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance [row, column, channel] over `thetas`, by the law of total variance."""
    window = completed.border_variance.shape[1:]
    grid = features(*frequencies(padded), dtype=np.float32)
    mixing = mixing.astype(np.float32)
    mean, scatter = np.zeros((2, *window, mixing.shape[1]), np.float32)
    within = np.zeros(len(mixing), np.float32)
    means = np.empty(completed.border_variance.shape, np.float32)
    for count, theta in enumerate(thetas, 1):
        for index, model in enumerate(spectra(theta, grid)):
            gain, variance = model.conditional()
            means[index] = _crop(fft.irfft2(gain * completed.transforms[index], padded), window)
            within[index] += _average(variance, padded) / len(thetas)
        change = np.tensordot(means, mixing, (0, 0))
        change -= mean
        mean += change / count  # Welford's update
        scatter += (1 - 1 / count) * change**2
        advance(1 / len(thetas))
    scatter /= len(thetas)
    scatter += np.tensordot(completed.border_variance + within[:, None, None], mixing**2, (0, 0))
    return mean, scatter


def draw(
    components: np.ndarray, theta: np.ndarray, padded: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """One draw of the scene's components given θ: first the margin's data, then the scene."""
    window = components.shape[1:]
    scene = np.empty_like(components)
    for index, model in enumerate(spectra(theta, features(*frequencies(padded)))):
        filled = Margin(model.data_precision(), window, padded).fill(components[index], rng)
        gain, variance = model.conditional()
        scatter = convolve(rng.standard_normal(padded), np.sqrt(variance))
        scene[index] = _crop(convolve(filled, gain) + scatter, window)
    return scene


def _crop(field: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    return field[: window[0], : window[1]]


def _average(half_spectrum: np.ndarray, shape: tuple[int, int]) -> float:
    """The mean over the whole grid of a symmetric spectrum."""
    columns = half_spectrum.sum(axis=0, dtype=np.float64)
    return float(columns.sum() + columns[1 : (shape[1] + 1) // 2].sum()) / (shape[0] * shape[1])
