"""The check of an image that the blur and its model share."""

from typing import Any

import numpy as np


def grey_image(name: str, image: Any) -> np.ndarray:
    """A float64 copy, so that later changes to the caller's array don't reach the model."""
    if np.ma.is_masked(image):
        raise ValueError(f"`{name}` has masked pixels. Fill them in, or crop them away.")
    pixels = np.asarray(image)
    if pixels.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must hold real numbers, but holds {pixels.dtype}.")
    if pixels.ndim != 2 or pixels.size == 0:
        raise ValueError(
            f"`{name}` must be a grey image with two axes, but has shape {pixels.shape}. Pass one "
            "channel, or use `marco.deblur` for colour."
        )
    bad = np.argwhere(~np.isfinite(pixels))
    if len(bad):
        raise ValueError(
            f"`{name}` has {len(bad)} NaN or infinite pixel(s), the first at row {bad[0, 0]}, "
            f"column {bad[0, 1]}. Fill them in, or crop them away."
        )
    return pixels.astype(np.float64)
