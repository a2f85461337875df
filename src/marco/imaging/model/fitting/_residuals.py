"""Measures of how far an image is from the model's blur plus white noise."""

import numpy as np

from marco.imaging.model.spectral._marginal import Marginal

_CELL = np.pi / 12  # radians a pixel: fine enough to resolve the ripples of a motion blur
_JPEG_BLOCK = 8


def spectral_misfit(theta: np.ndarray, marginal: Marginal) -> float:
    """The typical relative error of the first component's fitted spectrum, beyond chance.

    Observed over fitted power is averaged in cells of frequency, where it should be 1.
    """
    data = marginal.data
    signal, noise = marginal.signal_and_noise(theta)
    row, column = (data.k // _CELL).astype(int)
    _, cell, counts = np.unique(row * 1024 + column, return_inverse=True, return_counts=True)
    ratio = np.bincount(cell, (data.power / (signal + noise))[0]) / counts
    deviance = 2 * np.sum(counts * (ratio - 1 - np.log(ratio + 1e-12)))
    chance = (len(counts) + 3 * np.sqrt(2 * len(counts))) / data.weight  # chi-squared, mean + 3 sd
    return float(np.sqrt(max(0.0, deviance - chance) / counts.sum()))


def has_jpeg_blocks(field: np.ndarray) -> bool:
    """Whether the finest detail is stronger on every eighth row and every eighth column."""

    def along_rows(field: np.ndarray) -> bool:
        detail = np.log(abs(np.diff(field, 4, axis=0)).mean(axis=1) + 1e-9)
        blocks = detail[: len(detail) // _JPEG_BLOCK * _JPEG_BLOCK].reshape(-1, _JPEG_BLOCK)
        blocks = blocks - blocks.mean(axis=1, keepdims=True)
        pattern = blocks.mean(axis=0).var()
        chance = blocks.var(axis=0, ddof=1).mean() / len(blocks)
        return bool(pattern > max(0.1**2, 4 * chance))

    return along_rows(field) and along_rows(field.T)
