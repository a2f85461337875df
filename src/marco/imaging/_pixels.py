"""Which arrays count as an image, and the units of their values."""

import numpy as np
from numpy.typing import ArrayLike

MIN_SIDE = 32
MAX_SIDE = 8192
MAX_PIXELS = 4096 * 4096
# The results are stored as float32, and the sd is some orders smaller than the values.
_SMALLEST, _LARGEST = 1e-30, 1e30


def check_size(height: int, width: int) -> None:
    if min(height, width) < MIN_SIDE:
        raise ValueError(
            f"The image is too small to reveal its blur: {width} x {height} pixels. "
            f"Each side needs at least {MIN_SIDE}."
        )
    if max(height, width) > MAX_SIDE or height * width > MAX_PIXELS:
        raise ValueError(
            f"The image is too large: {width} x {height} pixels. The limit is {MAX_PIXELS:,} "
            f"pixels (4096 x 4096) and {MAX_SIDE} a side. Crop it first."
        )


def check_layout(shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse an array that is not one picture, from its description alone."""
    if dtype.kind not in "buif":
        raise ValueError(f"The pixels have type {dtype}. Save them as integers or floats.")
    if len(shape) < 2:
        raise ValueError(f"An array of shape {shape} is not an image. It needs rows and columns.")
    if len(shape) > 3 or (len(shape) == 3 and shape[2] not in (1, 3, 4)):
        raise ValueError(
            f"A stack of shape {shape} is ambiguous: its planes could be frames, depths or "
            "channels. Pass one plane, or colour as (rows, columns, 3)."
        )
    check_size(*shape[:2])


def to_float(pixels: np.ndarray) -> np.ndarray:
    """Integers scaled to [0, 1] by their type's range, and floats as they are."""
    if pixels.dtype.kind not in "ui":
        return np.asarray(pixels, dtype=np.float64)
    limits = np.iinfo(pixels.dtype)
    # Shifting a wide signed type by half its range would round ordinary counts away.
    lowest = limits.min if limits.bits <= 16 else 0
    values = pixels.astype(np.float64)
    values -= lowest
    values /= limits.max - lowest
    return values


def split_alpha(image: ArrayLike) -> tuple[np.ndarray, np.ndarray | None]:
    """The checked image as floats [row, column, 1 or 3], and its alpha channel if it has one."""
    if np.ma.is_masked(image):
        raise ValueError("The image has masked pixels. Fill them in or crop them away.")
    pixels = np.asarray(image)
    if pixels.ndim == 0:
        raise TypeError(f"`image` is a {type(image).__name__}. Pass an array of pixels.")
    check_layout(pixels.shape, pixels.dtype)
    values = np.atleast_3d(to_float(pixels))
    if bad := values.size - np.count_nonzero(np.isfinite(values)):
        raise ValueError(
            f"The image has NaN or infinite pixels ({bad:,}). Fill them in or crop them away."
        )
    colour, alpha = values[..., :3], values[..., 3].copy() if values.shape[2] == 4 else None
    low, high = colour.min(axis=(0, 1)), colour.max(axis=(0, 1))
    if np.array_equal(low, high):
        raise ValueError("The image is constant: every pixel is the same, so it shows no blur.")
    if max(-low.min(), high.max()) > _LARGEST or (high - low).max() < _SMALLEST:
        raise ValueError(
            f"The values run from {low.min():.3g} to {high.max():.3g}, which float32 results "
            f"cannot hold. Scale them to between {_SMALLEST:g} and {_LARGEST:g}."
        )
    return colour, alpha


def with_alpha(colour: np.ndarray, alpha: np.ndarray | None) -> np.ndarray:
    return colour if alpha is None else np.dstack([colour, alpha])
