"""What a file holds: its pixels as stored, what its axes are, and where they lie in the world."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from marco.imaging._pixels import Levels, UnusableImage, by_plane

ORIENTATION_TAG = 274
# (shape, axes if the file names them, type) -> the axes. It refuses a header that we do not take.
Check = Callable[[tuple[int, ...], str | None, np.dtype | None], str]

_AXIS_NAMES = {"C": "channel", "T": "time", "Z": "slice"}
_SCREEN_DPI = (0, 1, 72, 96)  # what programs write when they know no size


class PixelSize(NamedTuple):
    down: float
    across: float
    unit: str

    @classmethod
    def from_density(cls, across: float, down: float, unit: str) -> "PixelSize | None":
        """From pixels a unit."""
        if not all(0 < density < np.inf for density in (across, down)):
            return None
        if unit == "inch" and round(across) in _SCREEN_DPI:
            return None
        return cls(1 / float(down), 1 / float(across), unit)


class Picture(NamedTuple):
    pixels: np.ndarray
    axes: str  # Y rows, X columns, S colour and alpha; C, T, Z and any others part the planes
    levels: Levels
    pixel_size: PixelSize | None = None
    dialect: str | None = None  # "imagej", "ome" or "fits": the outputs use it too
    metadata: Any = None  # what is carried over in that dialect

    def values(self, keep_units: bool = False) -> np.ndarray:
        """Floats, with integers scaled to [0, 1] unless `keep_units`. Masked ones are NaN."""
        values = (Levels() if keep_units else self.levels).scaled(np.ma.getdata(self.pixels))
        if np.ma.is_masked(self.pixels):
            return np.where(np.ma.getmaskarray(self.pixels), np.nan, values)
        return values

    @property
    def stack_axes(self) -> str:
        return "".join(axis for axis in self.axes if axis not in "YXS")

    def indices(self) -> list[tuple[int, ...]]:
        """Each plane's place along `stack_axes`."""
        return list(np.ndindex(by_plane(self.pixels, self.axes).shape[: len(self.stack_axes)]))

    def label(self, index: tuple[int, ...]) -> str:
        """Such as "time 3, channel 1". People count these from 1."""
        sizes = by_plane(self.pixels, self.axes).shape
        return ", ".join(
            f"{_AXIS_NAMES.get(axis, 'plane')} {place + 1}"
            for axis, place, size in zip(self.stack_axes, index, sizes, strict=False)
            if size > 1
        )

    def upright(self, orientation: object) -> "Picture":
        """With an EXIF orientation applied, as a viewer does."""
        pixels, size = self.pixels, self.pixel_size
        rows, columns = self.axes.index("Y"), self.axes.index("X")
        if orientation in (5, 6, 7, 8):
            pixels = pixels.swapaxes(rows, columns)
            size = size and PixelSize(size.across, size.down, size.unit)
        if orientation in (3, 4, 7, 8):
            pixels = np.flip(pixels, rows)
        if orientation in (2, 3, 6, 7):
            pixels = np.flip(pixels, columns)
        return self._replace(pixels=np.ascontiguousarray(pixels), pixel_size=size)


def several_pictures(description: str) -> UnusableImage:
    return UnusableImage(
        f"It holds {description}, and which picture to restore is ambiguous. "
        "Save that one to its own file."
    )


def unknown_colours(name: str) -> UnusableImage:
    return UnusableImage(f"Its colours are {name}. Convert it to grey or RGB.")
