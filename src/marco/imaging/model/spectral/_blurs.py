"""The families of blur. Each is a Gaussian, times a pattern that may have zeros.

Motion, defocus and the Airy pattern are smoothed by a round Gaussian of sd `softness`, which stands
for the lens and the pixel. A real streak or disc is never perfect, so its zeros are not empty: its
transfer function departs from the ideal by a random share `roughness` of the local envelope.

Parameters arrive as `p[parameter, ...]`, lengths as logarithms, and broadcast with the frequencies.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

HALF_HEIGHT = math.sqrt(2 * math.log(2))  # a Gaussian's transfer function is ½ at k = this / sd

_SOFTNESS, _ROUGHNESS = (math.log(0.45), 0.35), (math.log(0.1), 0.7)
_ANY_ANGLE = math.sqrt(math.pi / 2)  # a normal prior of this sd peaks at the uniform density 1/π
_AIRY_CUTOFF = 2 * 3.8317  # the highest frequency, times the radius of the first dark ring
_JINC_STEPS, _JINC_END = 64, 1024

# (p, k1, k2, leak) -> the transfer function, and the variance of the real one about it. `leak` is
# the variance of a measured frequency about its nominal value, which fills the zeros too.
Pattern = Callable[..., tuple[np.ndarray, np.ndarray]]


class Blur(NamedTuple):
    name: str
    priors: dict[str, tuple[float, float]]  # each parameter's normal prior
    gaussian: Callable[[np.ndarray], np.ndarray]  # (s1², s2², ρ s1 s2) of the Gaussian factor
    pattern: Pattern | None
    matched: Callable[[np.ndarray], np.ndarray]  # the same, of the Gaussian with its half-height
    reach: Callable[[np.ndarray], np.ndarray]  # how far it spreads light, down and across


def _covariance(p: np.ndarray) -> np.ndarray:
    s1, s2 = np.exp(p[:2])
    return np.stack([s1**2, s2**2, np.tanh(p[2]) * s1 * s2])


def _round(sd: np.ndarray) -> np.ndarray:
    return np.stack([sd**2, sd**2, 0 * sd])


def _softness(p: np.ndarray) -> np.ndarray:
    return _round(np.exp(p[1]))


def _streak(p: np.ndarray, k1: np.ndarray, k2: np.ndarray, leak: float) -> tuple:
    half = np.exp(p[0]) / 2
    down, across = half * np.sin(p[3]), half * np.cos(p[3])
    along = down * k1 + across * k2
    x = abs(along) + 1e-6
    square = x * x
    departure = (np.exp(2 * p[2]) / 2 + leak * half**2) * square / (square * square + 9)
    # Detail across a streak stays sharp, even past the pixels' reach, and comes back as aliases.
    for k, extent in ((k1, down), (k2, across)):
        square = (along - extent * np.copysign(2 * np.pi, k)) ** 2
        strength = np.exp(2 * p[4]) * (k / (2 * np.pi - abs(k))) ** 2
        departure += strength / (1 + 2 * square * square / (square + 4))
    return np.sin(x) / x, departure


def _matched_streak(p: np.ndarray) -> np.ndarray:
    down, across = np.sin(p[3]), np.cos(p[3])
    sd = HALF_HEIGHT * np.exp(p[0]) / (2 * 1.8955)  # sin(x) / x is ½ at 1.8955
    return sd**2 * np.stack([down**2, across**2, down * across]) + _softness(p)


def _reach_of_streak(p: np.ndarray) -> np.ndarray:
    return np.exp(p[0]) / 2 * np.abs([np.sin(p[3]), np.cos(p[3])]) + 4 * np.exp(p[1])


@cache
def _jinc_table(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    x = np.arange(_JINC_STEPS * _JINC_END + 2) / _JINC_STEPS + 1e-9
    values = 2 * special.j1(x) / x
    return values.astype(dtype), np.diff(values).astype(dtype)


def _jinc(x: np.ndarray) -> np.ndarray:
    """2 J₁(x) / x to 1e-5, by interpolation, which is several times quicker."""
    values, differences = _jinc_table(x.dtype)
    place = np.fmin(x, _JINC_END) * _JINC_STEPS
    whole = np.floor(place)
    index = whole.astype(np.intp)
    return values.take(index) + (place - whole) * differences.take(index)


def _disc(p: np.ndarray, k1: np.ndarray, k2: np.ndarray, leak: float) -> tuple:
    radius = np.exp(p[0])
    x = radius * np.sqrt(k1 * k1 + k2 * k2)
    square = x * x
    fill = 4 / math.pi * (np.exp(2 * p[2]) + 2 * leak * radius**2)
    return _jinc(x), fill * square / (square * square * x + 100)


def _airy(p: np.ndarray, k1: np.ndarray, k2: np.ndarray, leak: float) -> tuple:
    share = np.minimum(np.exp(p[0]) / _AIRY_CUTOFF * np.sqrt(k1 * k1 + k2 * k2), 1)
    transfer = 2 / math.pi * (np.arccos(share) - share * np.sqrt(1 - share * share))
    return transfer, np.zeros_like(transfer)


def _matched_round(half_height: float) -> Callable[[np.ndarray], np.ndarray]:
    """For a pattern that is ½ at the frequency `half_height` / radius."""
    return lambda p: _round(HALF_HEIGHT * np.exp(p[0]) / half_height) + _softness(p)


def _reach_of_round(radii: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda p: np.full(2, radii * np.exp(p[0]) + 4 * np.exp(p[1]))


GAUSSIAN = Blur(
    "gaussian",
    {"s1": (math.log(1.8), 1.0), "s2": (math.log(1.8), 1.0), "rho": (0.0, 0.6)},
    _covariance,
    None,
    _covariance,
    lambda p: 4 * np.exp(p[:2]),
)
MOTION = Blur(
    "motion",
    {
        "length": (math.log(10), 0.8),
        "softness": _SOFTNESS,
        "roughness": _ROUGHNESS,
        "angle": (0.0, _ANY_ANGLE),
        "aliasing": (math.log(0.4), 0.5),
    },
    _softness,
    _streak,
    _matched_streak,
    _reach_of_streak,
)
DEFOCUS = Blur(
    "defocus",
    {"radius": (math.log(4), 0.8), "softness": _SOFTNESS, "roughness": _ROUGHNESS},
    _softness,
    _disc,
    _matched_round(2.2151),
    _reach_of_round(1),
)
AIRY = Blur(
    "airy",
    {"radius": (math.log(4), 0.8), "softness": _SOFTNESS},
    _softness,
    _airy,
    _matched_round(0.404 * _AIRY_CUTOFF),
    _reach_of_round(3),
)
FAMILIES = {blur.name: blur for blur in (GAUSSIAN, MOTION, DEFOCUS, AIRY)}
