"""Hide what is not white noise, in the copy of the image that the parameters are fitted to.

The model needs a white noise floor. Without one it takes any residue at high frequencies, such as
JPEG's, for detail in the scene, and concludes that there is no blur.
"""

from collections.abc import Sequence

import numpy as np

from marco.imaging.model.fitting._choice import choose
from marco.imaging.model.fitting._residuals import spectral_misfit
from marco.imaging.model.spectral._blurs import Blur
from marco.imaging.model.spectral._periodogram import rough_noise

# Noise sds, relative to the image's sd. The lowest is about a fifth of 8-bit rounding.
_LOWEST, _HIGHEST = 1e-3, 0.2
_GOOD_ENOUGH_MISFIT = 0.05


def dither(
    components: np.ndarray, jpeg_blocks: bool, blurs: Sequence[Blur], rng: np.random.Generator
) -> np.ndarray:
    """`components` with white noise added where they need it. Most images need none."""
    noise = rough_noise(components)
    added = np.where(noise < _LOWEST, _LOWEST, 0.0)
    if jpeg_blocks:
        added[:] = _level_that_fits(components[0], max(noise[0], _LOWEST), blurs, rng)
    # Cameras and JPEG smooth the colour, noise included, more than the brightness.
    smoothed = noise < 0.5 * noise[0]
    added[smoothed] = np.maximum(added[smoothed], min(2 * noise[0], _HIGHEST))
    if not added.any():
        return components
    dithered = rng.standard_normal(components.shape)
    dithered *= added[:, None, None]
    dithered += components
    return dithered


def _level_that_fits(
    brightness: np.ndarray, noise: float, blurs: Sequence[Blur], rng: np.random.Generator
) -> float:
    white = rng.standard_normal(brightness.shape)
    level = noise
    while level < _HIGHEST:
        level *= 2
        trial = brightness + min(level, _HIGHEST) * white
        best = choose(trial, blurs, {}).best
        if spectral_misfit(best.mode.theta, best.marginal) < _GOOD_ENOUGH_MISFIT:
            break
    return min(level, _HIGHEST)
