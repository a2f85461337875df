"""A measured blur: the image of a point, centred on pixel (rows // 2, columns // 2)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, stats

from marco.imaging.model.spectral._blurs import HALF_HEIGHT, Blur

_LIGHT_IN_REACH = 0.98
_DIRECTIONS = 12


class Psf(NamedTuple):
    kernel: np.ndarray  # it sums to one
    background: float  # what was taken off first

    def description(self) -> dict[str, Any]:
        return {
            "shape": list(self.kernel.shape),
            "centre": [side // 2 for side in self.kernel.shape],
            "centroid_offset": _centroid(self.kernel).tolist(),
            "background": self.background,
        }


def clean_psf(plane: np.ndarray) -> Psf:
    values = plane.astype(np.float64)
    if not np.isfinite(values).all():
        raise ValueError("The PSF has NaN or infinite pixels. Fill them in or crop them away.")
    background, noise = _background(values)
    values -= background
    if noise:
        values *= _support(values, noise)
    if values.sum() <= 0.2 * abs(values).sum():
        raise ValueError(
            "The PSF holds no light above its background. It must show a bright point on a dark "
            "ground: invert it if it is a negative, and crop it closer if it is noisy."
        )
    return Psf(values / values.sum(), background)


def _background(values: np.ndarray) -> tuple[float, float]:
    """The level and the noise sd of the rim. Both are 0 if the rim is still part of the blur."""
    if min(values.shape) < 5:
        return 0.0, 0.0
    depth = np.minimum.outer(*(np.minimum(np.arange(n), np.arange(n)[::-1]) for n in values.shape))
    width = max(1, min(values.shape) // 8)
    outer, inner = values[depth < width], values[depth // width == 1]
    level, within = stats.trim_mean(outer, 0.1), stats.trim_mean(inner, 0.1)
    noise = np.subtract(*np.quantile(outer, [0.84, 0.5]))  # the lower half may be clipped
    pedestal = noise < 0.1 * abs(level)
    flat = abs(within - level) <= max(0.3 * abs(level), 6 * noise / np.sqrt(len(inner)))
    stands_out = max(values.max() - level, level - values.min()) > 8 * noise + 1e-9 * abs(level)
    return (float(level), float(noise)) if stands_out and (pedestal or flat) else (0.0, 0.0)


def _support(values: np.ndarray, noise: float) -> np.ndarray:
    """Where there is light. Noise from the rest of a large frame would swamp the kernel's sum."""
    lit = values > 5 * noise
    for side in (3, 7):
        lit |= ndimage.uniform_filter(values * ~lit, side, mode="constant") > 4.5 * noise / side
    return ndimage.binary_dilation(lit, np.ones((3, 3)))


def _offsets(kernel: np.ndarray) -> list[np.ndarray]:
    return [np.arange(side) - side // 2 for side in kernel.shape]


def _centroid(kernel: np.ndarray) -> np.ndarray:
    """The centre of light, in pixels below and to the right of the centre."""
    rows, columns = _offsets(kernel)
    return np.array([rows @ kernel.sum(axis=1), columns @ kernel.sum(axis=0)])


def measured(kernel: np.ndarray) -> Blur:
    rows, columns = _offsets(kernel)
    down, across = _centroid(kernel)

    def pattern(p: np.ndarray, k1: np.ndarray, k2: np.ndarray, leak: float) -> tuple:
        (first, at_first), (second, at_second) = (
            np.unique(k, return_inverse=True) for k in (k1, k2)
        )
        left, right = np.exp(-1j * np.outer(first, rows)), np.exp(-1j * np.outer(columns, second))

        def transform(weights: np.ndarray) -> np.ndarray:
            table = (left @ weights @ right).astype(np.result_type(k1, np.complex64))
            return table[at_first.reshape(k1.shape), at_second.reshape(k2.shape)]

        transfer = transform(kernel)
        arms = (rows[:, None] - down, columns - across) if leak else ()
        filled = sum(leak * abs(transform(arm * kernel)) ** 2 for arm in arms)
        return transfer, filled + np.zeros_like(transfer.real)

    matched, reach = _matched(kernel), _reach(kernel)
    return Blur(
        "psf",
        {},
        lambda p: np.zeros((3, *p.shape[1:])),
        pattern,
        lambda p: np.multiply.outer(matched, np.ones(p.shape[1:])),
        lambda p: reach,
    )


def _reach(kernel: np.ndarray) -> np.ndarray:
    found = []
    for axis, offsets in enumerate(_offsets(kernel)):
        light = np.bincount(abs(offsets), abs(kernel).sum(axis=1 - axis)).cumsum()
        found.append(np.searchsorted(light, _LIGHT_IN_REACH * light[-1]) + 1)
    return np.array(found)


def _matched(kernel: np.ndarray) -> np.ndarray:
    """(s1², s2², ρ s1 s2) of the Gaussian whose transfer function falls to ½ where this does."""
    rows, columns = _offsets(kernel)
    angles = np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    k = np.geomspace(0.005, np.pi / 2, 150)
    variances = []
    for angle in angles:
        left = np.exp(-1j * np.outer(k * np.sin(angle), rows))
        right = np.exp(-1j * np.outer(k * np.cos(angle), columns))
        transfer = abs(np.sum(left @ kernel * right, axis=1))
        last = int(np.argmax(transfer < 0.5)) if transfer.min() < 0.5 else -1
        variances.append(HALF_HEIGHT**2 * np.log2(1 / max(transfer[last], 1e-3)) / k[last] ** 2)
    down, across = np.sin(angles), np.cos(angles)
    design = np.column_stack([down**2, across**2, 2 * down * across])
    first, second, both = np.linalg.lstsq(design, variances)[0]
    values, axes = np.linalg.eigh([[first, both], [both, second]])
    covariance = axes * np.maximum(values, 0.01) @ axes.T  # a line has no width
    return covariance[[0, 1, 0], [0, 1, 1]]
