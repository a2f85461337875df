"""Float images as 8-bit pictures to look at."""

from typing import NamedTuple

import numpy as np
from PIL import Image


def without_alpha(image: np.ndarray) -> np.ndarray:
    """[row, column, 1 or 3]."""
    channels = np.atleast_3d(image)
    return channels[..., :-1] if channels.shape[2] in (2, 4) else channels


class Display(NamedTuple):
    """The values shown as black and as white."""

    black: float
    white: float

    @classmethod
    def for_image(cls, image: np.ndarray) -> "Display":
        """0 and 1 if the image is plainly on that scale, and otherwise its own extremes."""
        colour = without_alpha(image)
        low, high = float(colour.min()), float(colour.max())
        if low > -0.2 and high < 1.2 and high - low > 0.25:
            return cls(0.0, 1.0)
        headroom = 0.05 * (high - low)  # a restored image has more contrast
        return cls(low - headroom, high + headroom)

    def picture(self, image: np.ndarray) -> Image.Image:
        colour = without_alpha(image)
        channels = np.atleast_3d(image)
        levels = np.empty(channels.shape, np.uint8)
        for index in range(channels.shape[2]):
            black, white = self if index < colour.shape[2] else (0.0, 1.0)
            scaled = (channels[..., index] - black) / (white - black)
            levels[..., index] = np.rint(255 * np.clip(scaled, 0, 1))
        return Image.fromarray(levels[..., 0] if channels.shape[2] == 1 else levels)
