"""Where the error bars are too narrow.

The error is mostly detail that the blur erased, which the prior expects in equal measure all over
the scene. A photograph has it where it also has the finest detail that can still be seen.
"""

import numpy as np
from scipy import fft

from marco.imaging.model.conditional._margin import convolve
from marco.imaging.model.conditional._moments import Completed, Observation, average
from marco.imaging.model.spectral._spectrum import FrequencyGrid, frequencies

_FINE = 0.25  # the power of the erased share that weighs each frequency
_NEIGHBOURHOOD = 0.8  # its sd, in correlation lengths of the detail
# In a draw from the prior, the ratio's lower quartile is near 0.68, and chance alone takes it past
# 2.5 on under 1% of the pixels. A lower quartile shows that the detail is not spread evenly. An
# excess is then no longer put down to chance, and the limit falls to 1.
_QUARTILES, _LIMITS = (0.45, 0.65), (1.0, 2.5)


def excess_detail(observation: Observation, completed: Completed, theta: np.ndarray) -> np.ndarray:
    """[row, column]: True where the scene has more fine detail than the model expects."""
    ratio = _detail_ratio(observation, completed, theta)
    quartile = np.quantile(ratio[observation.window.seen], 0.25)
    return ratio > np.interp(quartile, _QUARTILES, _LIMITS)


def _detail_ratio(observation: Observation, completed: Completed, theta: np.ndarray) -> np.ndarray:
    """The local power of the whitened posterior mean, over its expectation under the model."""
    window = observation.window
    grid = FrequencyGrid(window.padded, np.float32)
    k1, k2 = (k.astype(np.float32) for k in frequencies(grid.shape))
    ratio, total = np.zeros(window.seen.shape, np.float32), 0.0
    # Uneven noise is in the completed data, and its average sets the expectation.
    models = grid.spectra(theta, observation.blur), observation.models(theta, grid)
    for transform, even, model in zip(completed.transforms, *models, strict=True):
        recovered = even.signal() * even.data_precision()
        weights = np.maximum(1 - recovered, 1e-6) ** _FINE
        weights[0, 0] = 0
        weights /= average(recovered * weights, grid.shape)
        whitening = model.conditional()[0] * np.sqrt(weights / even.scene)
        power = fft.irfft2(transform * whitening, grid.shape) ** 2
        area = average((recovered * weights) ** 2, grid.shape)  # pixels an independent value
        smoothing = np.exp(np.maximum(-0.5 * _NEIGHBOURHOOD**2 * area * (k1**2 + k2**2), -25))
        # Each colour component counts by its part in the error bars.
        variance = average(even.conditional()[1], grid.shape)
        ratio += variance * window.crop(convolve(power, smoothing))
        total += variance
    return ratio / total
