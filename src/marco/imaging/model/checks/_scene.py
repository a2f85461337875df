"""What the image shows of its scene beyond its spectrum, which is all that the model sees."""

import numpy as np
from scipy import ndimage

from marco.imaging.model.conditional._margin import ImageWindow, convolve
from marco.imaging.model.spectral._spectrum import Spectra

_QUIETER = 0.2  # the background's detail over the objects'
_TURNED = 1.02
_EXAMINED = 2**20  # pixels


def crispness(brightness: np.ndarray, noise_variance: float) -> float:
    """The steepest steps over one pixel against those over eight, in the softest direction."""
    stride, ratios = 1 + brightness.size // _EXAMINED, []
    for down, across in ((0, 1), (1, 0), (1, 1), (1, -1)):
        steps = (
            (np.roll(brightness, (n * down, n * across), (0, 1)) - brightness)[8:-8:stride, 8:-8]
            for n in (1, 8)
        )
        near, far = (np.quantile(step**2, 0.995) for step in steps)
        ratios.append(max(near - 16 * noise_variance, 0) / (far + 1e-30))  # noise's own quantile
    return float(np.sqrt(min(ratios)))


def blank_shares(
    brightness: np.ndarray, model: Spectra, window: ImageWindow
) -> tuple[float, float]:
    """How much of the image is a quiet background: under bright objects, and behind dark ones.

    The prior spreads the scene's detail evenly, so the error bars are too narrow on such objects.
    """
    field, precision = window.mirrored(brightness), model.data_precision()
    share = model.signal() * precision
    finest = np.sqrt(share * precision * np.sqrt(np.maximum(1 - share, 0)))
    stride = 1 + brightness.size // _EXAMINED
    detail = ndimage.gaussian_filter(window.crop(convolve(field, finest)) ** 2, 2)[::stride]
    smooth = window.crop(convolve(field, share))[::stride]

    def blank(height: np.ndarray) -> float:
        floor, top = np.quantile(height, [0.1, 0.998])
        height = (height - floor) / (top - floor + 1e-30)
        background, objects = height < 0.08, height > 0.35
        quiet = objects.any() and np.median(detail[background]) < _QUIETER * detail[objects].mean()
        return float(background.mean()) if quiet else 0.0

    return blank(smooth), blank(-smooth)


def looks_turned(brightness: np.ndarray, model: Spectra, window: ImageWindow) -> bool:
    """Whether the blur turned by half a circle restores cleaner edges. Its evidence is the same."""
    field, gain = window.mirrored(brightness), model.conditional()[0]

    def clutter(gain: np.ndarray) -> float:
        scene = window.crop(convolve(field, gain))[12:-12, 12:-12]
        slope = np.hypot(np.diff(scene, axis=0)[:, 1:], np.diff(scene, axis=1)[1:])
        return float(slope.mean() / np.sqrt(np.mean(slope**2)))

    return clutter(gain) > _TURNED * clutter(gain.conj())
