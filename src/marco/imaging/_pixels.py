"""Which arrays count as an image, and the units of their values."""

import math
from typing import NamedTuple

import numpy as np

MIN_SIDE = 32
MAX_SIDE = 8192
MAX_PIXELS = 4096 * 4096
MAX_PLANES, MAX_STACK_PIXELS = 1000, 4 * MAX_PIXELS
# The results are stored as float32, and the sd is some orders smaller than the values.
_SMALLEST, _LARGEST = 1e-30, 1e30
_LEAST_SEEN = 0.1  # of the pixels
_BY_PLANE = "Pass one plane, or --planes (planes=True) to restore each by itself."


class UnusableImage(ValueError):
    """A refusal of ours, as against an error from a decoder or from the algebra."""


def check_size(height: int, width: int, smallest: int = MIN_SIDE) -> None:
    if min(height, width) < smallest:
        raise UnusableImage(
            f"The image is too small to reveal its blur: {width} x {height} pixels. "
            f"Each side needs at least {smallest}."
        )
    if max(height, width) > MAX_SIDE or height * width > MAX_PIXELS:
        raise UnusableImage(
            f"The image is too large: {width} x {height} pixels. The limit is {MAX_PIXELS:,} "
            f"pixels (4096 x 4096) and {MAX_SIDE} a side. Crop it first."
        )


def check_type(dtype: np.dtype | None) -> None:
    if dtype is None or dtype.kind not in "buif":
        raise UnusableImage(f"The pixels have type {dtype}. Save them as integers or floats.")


def array_axes(shape: tuple[int, ...]) -> str:
    """What an unlabelled array's axes are: Y rows, X columns, S colour, and Q for anything else."""
    if len(shape) < 2:
        raise UnusableImage(
            f"An array of shape {shape} is not an image. It needs rows and columns."
        )
    picture = "YXS" if len(shape) > 2 and shape[-1] in (1, 3, 4) else "YX"
    if len(shape) == 3 and shape[2] < MIN_SIDE <= min(shape[:2]) and picture == "YX":
        return "YXQ"
    return "Q" * (len(shape) - len(picture)) + picture


def check_layout(
    shape: tuple[int, ...], axes: str, planes: bool, smallest: int = MIN_SIDE, cure: str = _BY_PLANE
) -> None:
    """Refuse, from its description alone, an array that is not pictures which we may restore.

    Channels (C) and time points (T) are separate pictures. Other axes are, if `planes` says so.
    If it does not, the refusal offers `cure`.
    """
    others = [(axis, size) for axis, size in zip(axes, shape, strict=True) if axis not in "YXS"]
    stacked = [(axis, size) for axis, size in others if axis not in "CT" and size > 1]
    if stacked and not planes:
        if depth := dict(stacked).get("Z"):
            raise UnusableImage(
                f"It is a z-stack of {depth} slices. Each holds light from the others, and a "
                f"two-dimensional blur cannot put that back. {cure}"
            )
        raise UnusableImage(
            f"A stack of shape {shape} is ambiguous: its planes could be frames, depths or "
            f"channels. {cure} Colour goes as (rows, columns, 3)."
        )
    height, width = (shape[axes.index(axis)] for axis in "YX")
    check_size(height, width, smallest)
    count = math.prod(size for _, size in others)
    if not 0 < count <= MAX_PLANES or count * height * width > MAX_STACK_PIXELS:
        raise UnusableImage(
            f"The stack is too large or empty: {count} planes of {width} x {height} pixels. The "
            f"limit is {MAX_PLANES} planes and {MAX_STACK_PIXELS:,} pixels. Split it first."
        )


def by_plane(values: np.ndarray, axes: str) -> np.ndarray:
    """A view with the rows, the columns and any colour last."""
    order = sorted(range(len(axes)), key=lambda index: "YXS".find(axes[index]))
    return values.transpose(order)


class Levels(NamedTuple):
    """The stored values that stand for 0 and 1."""

    zero: float = 0
    one: float = 1

    @classmethod
    def of(cls, dtype: np.dtype) -> "Levels":
        """An integer type's range. Floats stay as they are."""
        if dtype.kind not in "ui":
            return cls()
        limits = np.iinfo(dtype)
        # Shifting a wide signed type by half its range would round ordinary counts away.
        return cls(limits.min if limits.bits <= 16 else 0, limits.max)

    def scaled(self, pixels: np.ndarray) -> np.ndarray:
        if self == (0, 1):
            return np.asarray(pixels, dtype=np.float64)
        values = pixels.astype(np.float64)
        values -= self.zero
        values /= self.one - self.zero
        return values


def split_alpha(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """[row, column, 1 or 3], and the alpha channel if there is one."""
    channels = np.atleast_3d(values)
    if channels.shape[2] in (2, 4):
        return channels[..., :-1], channels[..., -1].copy()
    return channels, None


def with_alpha(colour: np.ndarray, alpha: np.ndarray | None) -> np.ndarray:
    return colour if alpha is None else np.dstack([colour, alpha])


def check_values(colour: np.ndarray, seen: np.ndarray) -> None:
    count = np.count_nonzero(seen)
    if count < max(_LEAST_SEEN * seen.size, MIN_SIDE**2 / 2):
        raise UnusableImage(
            f"Only {count:,} of the {seen.size:,} pixels are observed; the rest are NaN or masked. "
            "A mask must be non-zero on the pixels to leave out. Crop to the part that has data."
        )
    low = colour.min(axis=(0, 1), where=seen[..., None], initial=np.inf)
    high = colour.max(axis=(0, 1), where=seen[..., None], initial=-np.inf)
    if np.array_equal(low, high):
        raise UnusableImage("The image is constant: every pixel is the same, so it shows no blur.")
    if max(-low.min(), high.max()) > _LARGEST or (high - low).max() < _SMALLEST:
        raise UnusableImage(
            f"The values run from {low.min():.3g} to {high.max():.3g}, which float32 results "
            f"cannot hold. Scale them to between {_SMALLEST:g} and {_LARGEST:g}."
        )
