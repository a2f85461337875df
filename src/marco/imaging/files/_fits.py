"""FITS, through astropy. Row 0 is the first row stored, which sky viewers draw at the bottom."""

from pathlib import Path
from typing import Any

import numpy as np

from marco.imaging._pixels import Levels, UnusableImage
from marco.imaging.files._picture import Check, Picture, PixelSize, several_pictures

# They describe the stored numbers, and would be false of the results.
_OUTDATED = ("BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM", "INHERIT", "NEXTEND")


def read_fits(path: Path, check: Check) -> Picture:
    try:
        from astropy.io import fits
    except ImportError:
        raise UnusableImage(
            "It looks like a FITS file, which needs astropy: pip install 'marco-mcmc[fits]'."
        ) from None

    with (
        path.open("rb") as file,
        fits.open(file, memmap=False, do_not_scale_image_data=True) as units,
    ):
        unit = _science(units)
        axes = "Q" * (len(unit.shape) - 2) + "YX" if len(unit.shape) > 1 else None
        axes = check(unit.shape, axes, np.dtype(float))
        header = unit.header.copy()
        pixels = _physical(unit.data, header)
        if unit is not units[0]:
            header.extend(units[0].header, unique=True)
        size = _pixel_size(header, units)
    return Picture(pixels, axes, Levels.of(pixels.dtype), size, "fits", header)


def _science(units: Any) -> Any:
    """The one image, or the one named SCI, or else the primary: the rest are errors and flags."""
    images = [unit for unit in units if unit.is_image and unit.shape]
    if not images:
        raise UnusableImage("It holds no image, only tables or headers. It may also be truncated.")
    named = [unit for unit in images if unit.name == "SCI"]
    chosen = named or (images[:1] if images[0] is units[0] else images)
    if len(chosen) > 1:
        raise several_pictures(f"{len(chosen)} images")
    return chosen[0]


def _physical(stored: np.ndarray, header: Any) -> np.ndarray:
    """BZERO alone may mark the other signedness. Any other scaling gives floats."""
    zero, scale = header.get("BZERO", 0), header.get("BSCALE", 1)
    pixels, half = stored.astype(stored.dtype.newbyteorder("=")), 2 ** (8 * stored.itemsize - 1)
    if scale == 1 and (stored.dtype.kind, zero) in (("i", half), ("u", -half)):
        flipped = pixels.view(f"u{stored.itemsize}") ^ half
        pixels = flipped if stored.dtype.kind == "i" else flipped.view(np.int8)
    elif (zero, scale) != (0, 1):
        pixels = zero + scale * pixels.astype(np.float64)
    if stored.dtype.kind != "f" and "BLANK" in header:
        return np.ma.masked_array(pixels, stored == header["BLANK"])
    return pixels


def _pixel_size(header: Any, units: Any) -> PixelSize | None:
    from astropy import wcs

    if not any(key in header for key in ("CDELT1", "CD1_1", "CD1_2", "PC1_1")):
        return None
    try:
        world = wcs.WCS(header, units, naxis=2)
        across, down = map(float, wcs.utils.proj_plane_pixel_scales(world))
    except Exception:  # coordinates that astropy cannot read are still copied, and cost no pixel
        return None
    first, second = map(str, world.wcs.cunit)
    if first != second or not first or not (across > 0 and down > 0):
        return None
    return (
        PixelSize(3600 * down, 3600 * across, "arcsec")
        if first == "deg"
        else PixelSize(down, across, first)
    )


def write_fits(path: Path, values: np.ndarray, like: Picture, rescaled: bool) -> None:
    """With the input's header, and so its coordinates."""
    from astropy.io import fits

    header = like.metadata.copy(strip=True)
    for key in (*_OUTDATED, *["BUNIT"] * rescaled):
        header.remove(key, ignore_missing=True, remove_all=True)
    header.add_history(f"marco deblur: the posterior {path.stem}")
    if rescaled:
        header.add_history(f"Scaled: {like.levels.zero} became 0, and {like.levels.one} became 1")
    fits.PrimaryHDU(values.astype(np.float32), header).writeto(
        path, output_verify="silentfix+ignore"
    )
