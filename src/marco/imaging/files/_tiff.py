"""TIFF, with what ImageJ and OME add to it: named axes and a pixel size."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from marco.imaging._pixels import Levels
from marco.imaging.files._picture import (
    ORIENTATION_TAG,
    Check,
    Picture,
    PixelSize,
    several_pictures,
    unknown_colours,
)

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries

_CENTIMETRES = {"nm": 1e-7, "µm": 1e-4, "mm": 0.1, "cm": 1.0, "m": 100.0, "inch": 2.54}
_MICRONS = ("um", "micron", "microns", "μm", "\\u00B5m", "\\u00b5m")
_KEPT_OF_IMAGEJ = ("spacing", "finterval", "fps", "tunit", "mode", "xorigin", "yorigin", "Labels")
_KEPT_OF_OME = ("PhysicalSizeZ", "PhysicalSizeZUnit", "TimeIncrement", "TimeIncrementUnit")
_SMOOTH_TABLE = 0.05  # the mean step between a display table's colours; a palette's jump about


def read_tiff(path: Path, check: Check) -> Picture:
    from tifffile import PHOTOMETRIC, TiffFile

    with TiffFile(path) as tiff:
        series = _only_series(tiff)
        page = series.keyframe
        axes = check(series.shape, _axes(series, page), page.dtype)
        pixels = series.asarray().reshape(series.shape)
        dialect, size, metadata = _calibration(tiff, page)
        colormap, orientation = page.colormap, page.tags.valueof(ORIENTATION_TAG)
    if series.size == page.size and not dialect and set(axes) <= set("QYXS"):
        kept = [n for n, axis in enumerate(axes) if axis != "Q" or pixels.shape[n] > 1]
        pixels = pixels.reshape([pixels.shape[n] for n in kept])
        axes = "".join(axes[n] for n in kept)
    if "S" in axes:
        pixels, axes = np.moveaxis(pixels, axes.index("S"), -1), axes.replace("S", "") + "S"
    if axes == "YXS" and pixels.shape[2] == 1:
        pixels, axes = pixels[..., 0], "YX"
    packed = pixels.dtype.kind == "u" and page.bitspersample < 8 * pixels.itemsize
    levels = Levels(0, 2**page.bitspersample - 1) if packed else Levels.of(pixels.dtype)
    if page.photometric == PHOTOMETRIC.PALETTE and colormap is not None:
        colours, top = _palette(colormap)
        if not (dialect and abs(np.diff(colours / top, axis=0)).mean() < _SMOOTH_TABLE):
            indices = pixels[..., 0] if "S" in axes else pixels
            alpha = [top * levels.scaled(pixels[..., 1:2])] if "S" in axes else []
            pixels = np.concatenate([colours[indices.astype(np.intp)], *alpha], axis=-1)
            axes, levels = axes.removesuffix("S") + "S", Levels(0, top)
    # ImageJ marks an inverting display table so, and its values are still the measured ones.
    elif page.photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind != "f" and not dialect:
        pixels = pixels.astype(np.float64)
        grey = pixels[..., 0] if "S" in axes else pixels
        grey[...] = levels.zero + levels.one - grey
    return Picture(pixels, axes, levels, size, dialect, metadata).upright(orientation)


def _only_series(tiff: "TiffFile") -> "TiffPageSeries":
    """The file's one picture or stack, previews aside, if it is whole and grey or RGB."""
    from tifffile import COMPRESSION, PHOTOMETRIC

    pictures = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    if not pictures:
        raise OSError("no image directory")
    if len(pictures) > 1:
        raise several_pictures(f"{len(pictures)} images")
    series, page = pictures[0], pictures[0].keyframe
    plain = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
    decodes_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if page.photometric not in plain and not decodes_to_rgb:
        name = getattr(page.photometric, "name", "of an unknown kind")
        raise unknown_colours("CMYK" if name == "SEPARATED" else name)
    # Some codecs would fill in what is missing without a word, and so would a stack's reader.
    for each in series.pages:
        if (
            each is None
            or np.add(each.dataoffsets, each.databytecounts).max() > each.parent.filehandle.size
        ):
            raise OSError("the pixels end early")
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if not tiff.is_ome and series.size < promised * page.imagelength * page.imagewidth:
        raise OSError("some planes are missing")
    return series


def _axes(series: "TiffPageSeries", page: "TiffPage") -> str | None:
    from tifffile import EXTRASAMPLE, PHOTOMETRIC

    axes, samples = series.axes, page.samplesperpixel
    if series.shape[2:] == (3,) and page.ndim == 2 and axes[0] in "QI":
        return "YXS"  # an array (rows, columns, 3) that was saved as grey: each page is a row
    if axes.count("Y") != 1 or axes.count("X") != 1 or axes.count("S") > 1:
        return None
    rgb = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    has_alpha = any(extra != EXTRASAMPLE.UNSPECIFIED for extra in page.extrasamples)
    if series.kind in ("imagej", "ome") and not rgb:
        return axes.replace("S", "C")
    if axes == "YXC" and (rgb or series.shape[2] == 3):
        return "YXS"
    coloured = samples in (1, 3) or (samples == 2 and has_alpha) or (samples == 4 and rgb)
    return axes if coloured else axes.replace("S", "Q")


def _palette(colormap: np.ndarray) -> tuple[np.ndarray, int]:
    """[index, 3] and its white. Writers widen 8-bit colours by 257, by 256 or not at all."""
    colours = colormap.T
    if colours.max() < 256:
        return colours, 255
    for factor in (257, 256):
        if not (colours % factor).any():
            return colours // factor, 255
    return colours, 65535


def _calibration(tiff: "TiffFile", page: "TiffPage") -> tuple[str | None, PixelSize | None, Any]:
    """The dialect, the pixel size, and what else the outputs should say in that dialect."""
    ratios = [page.tags.valueof(tag, (0, 1)) for tag in ("XResolution", "YResolution")]
    density = [top / bottom if bottom else 0 for top, bottom, *_ in ratios]
    unit = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}.get(page.tags.valueof("ResolutionUnit", 2))
    size = PixelSize.from_density(density[0], density[1], unit) if unit else None
    if tiff.series[0].kind == "ome":
        pixels = ElementTree.fromstring(tiff.ome_metadata or "").find(".//{*}Pixels")
        assert pixels is not None
        metadata: dict = {key: pixels.get(key) for key in _KEPT_OF_OME if pixels.get(key)}
        if all(names := [channel.get("Name") for channel in pixels.findall("{*}Channel")]):
            metadata["Channel"] = {"Name": names}
        across, down = (float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "XY")
        unit, other = (_unit(pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis in "XY")
        down *= _CENTIMETRES.get(other, 1) / _CENTIMETRES.get(unit, 1)
        known = 0 < across < math.inf and 0 < down < math.inf
        return "ome", PixelSize(down, across, unit) if known else size, metadata
    if (said := tiff.imagej_metadata) is not None:
        if said.get("unit", "pixel") not in ("pixel", "pixels", ""):
            size = PixelSize.from_density(density[0], density[1], _unit(str(said["unit"])))
        return "imagej", size, {key: said[key] for key in _KEPT_OF_IMAGEJ if key in said}
    return None, size, None


def _unit(name: str) -> str:
    return "µm" if name in _MICRONS else name


def write_tiff(
    path: Path, images: Iterable[np.ndarray], like: Picture, count: int | None = None
) -> None:
    """One float32 array of the picture's shape, or `count` of them along a new first axis."""
    import tifffile

    axes, shape, size = like.axes, like.pixels.shape, like.pixel_size
    samples = shape[-1] if axes.endswith("S") else 1
    options: dict[str, Any] = {}
    # ImageJ has no colour in floats, and neither dialect has an axis for draws.
    hyperstack = (
        count is None and samples == 1 and axes.endswith("YX") and set(axes) <= set("TZCYX")
    )
    if hyperstack and like.dialect == "imagej":
        options = {"imagej": True, "metadata": {"axes": axes, **like.metadata}}
    elif count is None and like.dialect == "ome" and set(axes) <= set("TZCYXS") and "YX" in axes:
        options = {"ome": True, "metadata": {"axes": axes, **like.metadata}}
    elif set(like.stack_axes) - {"Q"}:
        options = {"metadata": {"axes": axes if count is None else "Q" + axes}}
    if size is not None:
        options |= _resolution(size, options)
    shape = shape if count is None else (count, *shape)
    if not axes.endswith(("YX", "YXS")):
        samples = shape[-1]
    tifffile.imwrite(
        path,
        (page for image in images for page in _pages(image, axes)),
        shape=shape,
        dtype=np.float32,
        photometric="rgb" if samples >= 3 and "S" in axes else "minisblack",
        planarconfig="contig" if samples > 1 else None,
        extrasamples=["unassalpha"] if samples in (2, 4) and "S" in axes else None,
        bigtiff=4 * math.prod(shape) > 2**31,
        **options,
    )


def _pages(image: np.ndarray, axes: str) -> np.ndarray:
    return image.astype(np.float32).reshape(-1, *image.shape[axes.index("Y") :])


def _resolution(size: PixelSize, options: dict[str, Any]) -> dict[str, Any]:
    metadata, density = options.get("metadata", {}), np.reciprocal([size.across, size.down])
    if options.get("imagej"):
        unit = size.unit.replace("µm", "um").encode("ascii", "backslashreplace").decode()
        return {"resolution": tuple(density), "metadata": metadata | {"unit": unit}}
    if options.get("ome"):
        for axis, length in zip("YX", size[:2], strict=True):
            unit = size.unit.replace("inch", "in")
            metadata |= {f"PhysicalSize{axis}": length, f"PhysicalSize{axis}Unit": unit}
    if size.unit == "inch":
        return {"resolution": tuple(density), "resolutionunit": "INCH", "metadata": metadata}
    if size.unit in _CENTIMETRES and density.max() / _CENTIMETRES[size.unit] < 2**32 - 1:
        density /= _CENTIMETRES[size.unit]
        return {"resolution": tuple(density), "resolutionunit": "CENTIMETER", "metadata": metadata}
    return {"metadata": metadata}
