"""Noise that grows with the signal, as that of counted photons does: variance = a + b × signal."""

import numpy as np
from scipy import fft, ndimage

from marco.imaging.model.conditional._margin import ImageWindow, convolve
from marco.imaging.model.spectral._spectrum import Spectra

_QUIET = 0.05  # a frequency with less signal than this, over the noise, shows the noise alone
_LEAST_QUIET_SHARE = 0.1
_LEAST_GROWTH = 2.0  # of the variance, from dark to bright
_FLOOR = 0.01  # of the bright pixels' variance
_BINS, _FEWEST_IN_BIN = 12, 40


def unevenness(brightness: np.ndarray, model: Spectra, window: ImageWindow) -> np.ndarray | None:
    """Each pixel's noise variance over the average, or None if the data show no growth."""
    strength = (model.signal() + model.rough) / model.white
    quiet = ndimage.gaussian_filter(
        ndimage.minimum_filter(1 / (1 + np.minimum(strength / _QUIET, 1e6) ** 2), 5), 2
    )
    if np.mean(quiet**2) < _LEAST_QUIET_SHARE:
        return None
    field = window.mirrored(brightness)
    squares = window.crop(convolve(field, quiet)) ** 2
    smoothing = strength / (1 + strength)
    smoothing[0, 0] = 1
    signal = convolve(field, smoothing)
    # The filter gathers noise from a few pixels around, so the signal is gathered in the same way.
    footprint = fft.irfft2(quiet, window.padded) ** 2
    gathered = window.crop(convolve(signal, fft.rfft2(footprint / footprint.sum())))
    usable = ndimage.binary_erosion(window.seen, iterations=3)
    if np.count_nonzero(usable) < _BINS * _FEWEST_IN_BIN:
        return None
    fitted = _fit_line(gathered[usable], squares[usable])
    if fitted is None:
        return None
    variance = np.polyval(fitted, window.crop(signal))
    dark, bright = np.quantile(variance[usable], [0.05, 0.995])
    if bright < _LEAST_GROWTH * dark:
        return None
    variance = np.maximum(variance, max(_FLOOR * bright, dark))
    return variance / variance[window.seen].mean()


def _fit_line(signal: np.ndarray, squares: np.ndarray) -> np.ndarray | None:
    """(b, a), if the variance rises significantly, and goes on rising above the darkest pixels."""
    low, high = np.quantile(signal, [0.005, 0.998])
    bins = np.clip((signal - low) / (high - low + 1e-30) * _BINS, 0, _BINS - 1).astype(int)
    counts = np.bincount(bins)
    kept = np.flatnonzero(counts >= _FEWEST_IN_BIN)
    if len(kept) < 3:
        return None
    level, variance = (np.bincount(bins, x)[kept] / counts[kept] for x in (signal, squares))
    error = np.sqrt(8 / counts[kept] + 0.05**2)  # neighbours are not independent

    def line(part: slice) -> tuple[np.ndarray, float]:
        weights = 1 / (error * variance + 1e-30)[part]
        fitted, covariance = np.polyfit(level[part], variance[part], 1, w=weights, cov="unscaled")
        return fitted, fitted[0] / np.sqrt(covariance[0, 0])

    # Clipping at black also quietens the darkest pixels.
    fitted, certainty = line(slice(None))
    return fitted if certainty > 6 and line(slice(1, None))[1] > 3 else None
