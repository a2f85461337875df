"""Float images as 8-bit pictures to look at."""

import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from marco.imaging._pixels import split_alpha
from marco.imaging.report._wording import Plane

MOST_SHOWN = 16  # planes of a stack
_GAP = 4


class Display(NamedTuple):
    """The values shown as black and as white."""

    black: float
    white: float

    @classmethod
    def for_plane(cls, plane: Plane) -> "Display":
        """0 and 1 if what was observed is plainly on that scale, and otherwise its own extremes."""
        colour = split_alpha(plane.image)[0]
        seen = np.isfinite(colour) & (plane.codes == 0)[..., None]
        low = float(colour.min(where=seen, initial=np.inf))
        high = float(colour.max(where=seen, initial=-np.inf))
        if not low < high or (low > -0.2 and high < 1.2 and high - low > 0.25):
            return cls(0.0, 1.0)
        headroom = 0.05 * (high - low)  # a restored image has more contrast
        return cls(low - headroom, high + headroom)

    def picture(self, image: np.ndarray, opaque: float = 1.0) -> Image.Image:
        """NaN is black. `opaque` is alpha's highest value."""
        channels = np.atleast_3d(image)
        colours = 1 if channels.shape[2] < 3 else 3
        levels = np.empty(channels.shape, np.uint8)
        for index in range(channels.shape[2]):
            black, white = self if index < colours else (0.0, opaque)
            scaled = (channels[..., index] - black) / (white - black)
            levels[..., index] = np.rint(255 * np.fmin(np.fmax(scaled, 0), 1))
        return Image.fromarray(levels[..., 0] if channels.shape[2] == 1 else levels)


def preview(planes: list[Plane], opaque: float) -> Image.Image:
    """The restored picture, or a stack's first planes side by side, each on its own scale."""
    pictures = [Display.for_plane(each).picture(each.mean, opaque) for each in planes[:MOST_SHOWN]]
    width, height = (side + _GAP for side in pictures[0].size)
    across = math.ceil(math.sqrt(len(pictures)))
    down = math.ceil(len(pictures) / across)
    sheet = Image.new(pictures[0].mode, (across * width - _GAP, down * height - _GAP), "white")
    for number, picture in enumerate(pictures):
        sheet.paste(picture, (number % across * width, number // across * height))
    return sheet
