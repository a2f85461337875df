"""The model, frequency by frequency.

Each Fourier coefficient of a component is d = H x + e, independently of the others, with

    H(k)   = exp(-k' Σ k / 2) pattern(k),   Σ = [[s1², ρ s1 s2], [ρ s1 s2, s2²]],
    Var x  = prior_sd² |k|^(-2 prior_exponent) exp(Σ_j shape_j f_j(k)),
    Var e  = noise_sd², and the scene seen through the blur's roughness.

But for the pattern, log H and log Var x are linear in fixed functions of k, the `features`. That
keeps an evaluation cheap and the posterior of the parameters close to Gaussian.
"""

from typing import NamedTuple

import numpy as np

from marco.imaging.model.spectral._blurs import Blur

SHAPE = ("bend", "cos2", "sin2", "cos4", "sin4", "ridge1", "ridge2", "grain")
PER_COMPONENT = ("noise_sd", "prior_sd", "prior_exponent")
# θ, the vector of parameters, holds the blur's, SHAPE, then PER_COMPONENT for each component. The
# sds are in it as logarithms.
SHARED = 3 + len(SHAPE)  # the features that all components weigh alike

_BEND_FREQUENCY = 0.3  # radians a pixel: below it a texture's spectrum may level off
_GRAIN_FREQUENCY = 1.0  # radians a pixel: above it a steep spectrum relaxes
_RIDGE_WIDTH = 0.06  # radians of direction: horizontal and vertical edges pile up on the axes


def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Angular frequencies of the rfft2 grid: a column for axis 0 and a row for axis 1."""
    k1, k2 = np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])
    return 2 * np.pi * k1[:, None], 2 * np.pi * k2[None, :]


def features(k1: np.ndarray, k2: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """[feature, ...]: three for the blur, then one for each of SHAPE, the scale and the exponent.

    Each is the same at k and -k on the periodic grid, so that real images stay real.
    """
    k1, k2 = k1.astype(dtype), k2.astype(dtype)
    at_zero = (k1 == 0) & (k2 == 0)  # any finite value will do: the mean level has a flat prior
    radius2 = k1**2 + k2**2 + at_zero
    down, across = 4 * np.sin(k1 / 2) ** 2, 4 * np.sin(k2 / 2) ** 2
    laplacian = down + across + at_zero
    cos2, sin2 = (down - across) / laplacian, 2 * np.sin(k1) * np.sin(k2) / laplacian
    signed1, signed2 = (k * (abs(k) < np.pi - 1e-6) for k in (k1, k2))  # Nyquist has no sign
    out = np.empty((SHARED + 2, *radius2.shape), dtype)
    out[0], out[1], out[2] = -(k1**2), -(k2**2), -2 * signed1 * signed2
    out[3] = np.log1p(_BEND_FREQUENCY**2 / radius2)
    out[4], out[5], out[6], out[7] = cos2, sin2, cos2**2 - sin2**2, 2 * cos2 * sin2
    out[8] = 1 / (1 + across / (laplacian * _RIDGE_WIDTH**2))
    out[9] = 1 / (1 + down / (laplacian * _RIDGE_WIDTH**2))
    out[10] = np.log1p(radius2 / _GRAIN_FREQUENCY**2)
    out[11], out[12] = 2, -np.log(radius2)
    return out


def split(theta: np.ndarray, blur: Blur) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """θ[parameter, ...] as views: the blur's, the shape, and [component, PER_COMPONENT, ...]."""
    own, shape, rest = np.split(theta, [len(blur.priors), len(blur.priors) + len(SHAPE)])
    return own, shape, rest.reshape(-1, len(PER_COMPONENT), *theta.shape[1:])


def coefficients(theta: np.ndarray, blur: Blur) -> tuple[np.ndarray, np.ndarray]:
    """The features' weights [component, feature, ...], and log noise variances [component, ...]."""
    own, shape, components = split(theta, blur)
    shared = np.concatenate([blur.gaussian(own), shape])
    weights = np.stack([np.concatenate([shared, each[1:]]) for each in components])
    return weights, 2 * components[:, 0]


class Spectra(NamedTuple):
    """One component's model on the rfft2 grid, at one value of the parameters."""

    blur: np.ndarray
    scene: np.ndarray  # Var x
    white: float  # the variance of the white noise
    rough: np.ndarray | float  # that of the scene through the blur's roughness

    def signal(self) -> np.ndarray:
        return abs(self.blur) ** 2 * self.scene

    def data_precision(self) -> np.ndarray:
        """1 / Var d."""
        precision = 1 / (self.signal() + self.rough + self.white)
        precision[0, 0] = 0
        return precision

    def conditional(self) -> tuple[np.ndarray, np.ndarray]:
        """(gain, variance), where x | d ~ N(gain d, variance)."""
        ratio = self.scene * self.data_precision()
        gain, variance = ratio * self.blur.conj(), ratio * (self.rough + self.white)
        gain[0, 0], variance[0, 0] = 1, self.white
        return gain, variance


class FrequencyGrid:
    """The rfft2 grid of a periodic image, in a given precision."""

    def __init__(self, shape: tuple[int, int], dtype: type = np.float64) -> None:
        self.shape, self._dtype = shape, dtype
        self._k: list[np.ndarray] = [k.astype(dtype) for k in frequencies(shape)]
        self._features = features(*frequencies(shape), dtype)

    def spectra(self, theta: np.ndarray, blur: Blur) -> list[Spectra]:
        """The model of each component."""
        weights, log_noise = coefficients(theta, blur)
        # The floor keeps clear of subnormal numbers, which are slow.
        transfer = np.exp(np.maximum(self._weigh(weights[0], slice(3)) / 2, -25))
        departure = None
        if blur.pattern is not None:
            own: np.ndarray = split(theta, blur)[0].astype(self._dtype)
            pattern, departure = map(self._real_filter, blur.pattern(own, *self._k, 0.0))
            transfer, departure = transfer * pattern, transfer**2 * departure
        found = []
        for own_weights, noise in zip(weights, log_noise, strict=True):
            scene = np.exp(self._weigh(own_weights, slice(3, None)))
            rough = 0.0 if departure is None else departure * scene
            found.append(Spectra(transfer, scene, float(np.exp(noise)), rough))
        return found

    def _weigh(self, weights: np.ndarray, part: slice) -> np.ndarray:
        return np.tensordot(weights[part].astype(self._dtype), self._features[part], 1)

    def _real_filter(self, spectrum: np.ndarray) -> np.ndarray:
        """The Nyquist column is its own mirror image, which a slanted pattern is not."""
        if self.shape[1] % 2 == 0:
            spectrum[:, -1] = (spectrum[:, -1] + np.roll(spectrum[::-1, -1], 1).conj()) / 2
        return spectrum
