"""All that the marginal needs of the image: its power at each frequency."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from marco.imaging.model.spectral._spectrum import features, frequencies

# Past this many terms the marginal uses a random subset of the frequencies. It then costs the same
# for any image, and its intervals are already narrower than the model's own error.
MAX_TERMS = 3 * 2**16
PILOT_TERMS = 2**15  # enough for a first fit, made on a tapered image, which needs no margin
_HANN_WEIGHT = (18 / 35) ** 2  # a Hann window in two directions leaves this share of information


class Periodogram(NamedTuple):
    k: np.ndarray  # [2, frequency]
    features: np.ndarray  # [feature, frequency]
    power: np.ndarray  # [component, frequency]
    weight: float  # what one frequency is worth, as a share of an independent observation
    leak: float = 0.0  # the variance of the frequencies that a taper mixes into each


class Selection(NamedTuple):
    """Frequencies of an rfft2 grid: never zero, and never both of a conjugate pair."""

    rows: np.ndarray
    columns: np.ndarray
    k1: np.ndarray
    k2: np.ndarray

    def power(self, field: np.ndarray) -> np.ndarray:
        return abs(fft.rfft2(field, norm="ortho")[self.rows, self.columns]) ** 2

    def periodogram(
        self, power: np.ndarray, weight: float, dtype: type = np.float32
    ) -> Periodogram:
        k: np.ndarray = np.stack([self.k1, self.k2]).astype(dtype)
        return Periodogram(k, features(self.k1, self.k2, dtype), power.astype(dtype), weight)


def select(shape: tuple[int, ...], limit: int) -> Selection:
    """At most `limit` frequencies, chosen without looking at the data."""
    k1, k2 = frequencies(shape)
    complex_valued = (k1 > 0) | ((k2 > 0) & (k2 < np.pi - 1e-6))
    chosen = np.flatnonzero(complex_valued)
    if len(chosen) > limit:
        chosen = np.sort(np.random.default_rng(0).choice(chosen, limit, replace=False))
    rows, columns = np.unravel_index(chosen, complex_valued.shape)
    return Selection(rows, columns, k1[rows, 0], k2[0, columns])


def tapered(components: np.ndarray, limit: int) -> Periodogram:
    """The power after fading the borders out with a Hann window."""
    shape = components.shape[1:]
    window = np.outer(*(np.hanning(side + 2)[1:-1] for side in shape))
    window /= np.sqrt(np.mean(window**2))
    selection = select(shape, limit)
    centred = (field - np.average(field, weights=window) for field in components)
    power = np.stack([selection.power(field * window) for field in centred])
    leak = float(np.mean((2 * np.pi / np.array(shape)) ** 2 / 3))
    return selection.periodogram(power, _HANN_WEIGHT)._replace(leak=leak)


def rough_noise(components: np.ndarray) -> np.ndarray:
    """Each component's noise sd, from the highest frequencies, where a blur leaves little else."""
    data = tapered(components, MAX_TERMS)
    highest = np.hypot(*data.k) > 0.8 * np.pi
    typical = np.median(data.power[:, highest], axis=1).astype(np.float64)
    return np.sqrt(typical / np.log(2)) + 1e-9  # never zero
