"""The model, frequency by frequency.

Each Fourier coefficient of a component is d = H x + e, independently of the others, with

    H(k)   = exp(-k' Σ k / 2),   Σ = [[s1², ρ s1 s2], [ρ s1 s2, s2²]],
    Var x  = prior_sd² |k|^(-2 prior_exponent) exp(Σ_j shape_j f_j(k)),
    Var e  = noise_sd².

log H and log Var x are both linear in fixed functions of k, the `features`. That keeps an
evaluation cheap and the posterior of the parameters close to Gaussian.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

BLUR = ("s1", "s2", "rho")
SHAPE = ("bend", "cos2", "sin2", "cos4", "sin4", "ridge1", "ridge2")
PER_COMPONENT = ("noise_sd", "prior_sd", "prior_exponent")
# θ, the vector of parameters, holds BLUR, SHAPE, then PER_COMPONENT for each component. Widths and
# sds are in it as logarithms, and rho as atanh.
SHARED = len(BLUR) + len(SHAPE)

_BEND_FREQUENCY = 0.3  # radians a pixel: below it a texture's spectrum may level off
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
    out[10], out[11] = 2, -np.log(radius2)
    return out


def coefficients(theta: Any, xp: ModuleType = np) -> tuple[Any, Any, Any]:
    """(shared[10], own[component, 2], log noise variance[component]): the features' weights."""
    s1, s2, rho = xp.exp(theta[0]), xp.exp(theta[1]), xp.tanh(theta[2])
    blur = xp.stack([s1**2, s2**2, rho * s1 * s2])
    own = theta[SHARED:].reshape(-1, len(PER_COMPONENT))
    return xp.concatenate([blur, theta[len(BLUR) : SHARED]]), own[:, 1:], 2 * own[:, 0]


class Spectra(NamedTuple):
    """One component's model on the rfft2 grid, at one value of the parameters."""

    blur: np.ndarray
    scene: np.ndarray  # Var x
    noise: float  # Var e

    def data_precision(self) -> np.ndarray:
        """1 / Var d."""
        precision = 1 / (self.blur**2 * self.scene + self.noise)
        precision[0, 0] = 0
        return precision

    def conditional(self) -> tuple[np.ndarray, np.ndarray]:
        """(gain, variance), where x | d ~ N(gain d, variance)."""
        ratio = self.scene * self.data_precision()
        gain, variance = ratio * self.blur, ratio * self.noise
        gain[0, 0], variance[0, 0] = 1, self.noise
        return gain, variance


def spectra(theta: np.ndarray, grid_features: np.ndarray) -> list[Spectra]:
    """The model of each component, in the precision of `grid_features`."""

    def weigh(weights: np.ndarray, part: slice) -> np.ndarray:
        return np.tensordot(weights.astype(grid_features.dtype), grid_features[part], 1)

    shared, own, log_noise = coefficients(theta)
    # The floor keeps clear of subnormal numbers, which are slow.
    blur = np.exp(np.maximum(weigh(shared[:3], slice(3)) / 2, -25))
    shape = weigh(shared[3:], slice(3, SHARED))
    return [
        Spectra(blur, np.exp(shape + weigh(weights, slice(SHARED, None))), float(np.exp(noise)))
        for weights, noise in zip(own, log_noise, strict=True)
    ]
