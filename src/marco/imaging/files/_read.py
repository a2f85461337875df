"""Read one picture from a PNG, JPEG, TIFF or .npy file, upright and with all its bits."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from marco.imaging._pixels import check_layout, check_size, to_float

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_ORIENTATION_TAG = 274


def read_image(path: Path) -> np.ndarray:
    """Floats [row, column] or [row, column, channel]. Of 2 or 4 channels, the last is alpha.

    The file's first bytes tell its kind, and its header is checked before any pixel is decoded.
    """
    if not path.is_file():
        raise ValueError("It is not a file." if path.exists() else "There is no such file.")
    with path.open("rb") as file:
        start = file.read(8)
    for signatures, kind, reader in _FORMATS:
        if start.startswith(signatures):
            with _decoding(kind):
                return np.ascontiguousarray(reader(path))
    raise ValueError("It is not a PNG, TIFF, JPEG or .npy image. Convert it to one of those.")


class _Refusal(Exception):
    """A file that decodes, but that we do not take. Decoders raise ValueError themselves."""


@contextmanager
def _decoding(kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises into one plain error, and keep it from printing others."""
    silenced = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"This {kind} file cannot be decoded; it may be truncated or damaged ({error}). "
            "Copy or export it again."
        ) from error
    finally:
        logging.disable(silenced)


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise _Refusal(str(error)) from None


def _stack(description: str) -> _Refusal:
    return _Refusal(
        f"It holds a stack ({description}), and which picture to restore is ambiguous. "
        "Save that one to its own file."
    )


def _colour_space(name: str) -> _Refusal:
    return _Refusal(f"Its colours are {name}. Convert it to grey or RGB.")


def _read_png(path: Path) -> np.ndarray:
    from imagecodecs import png_decode  # Pillow would cut 16-bit colour to 8 bits
    from PIL.PngImagePlugin import PngImageFile

    with PngImageFile(path) as image:
        with _refusing():
            check_size(image.height, image.width)
        if image.n_frames > 1:
            raise _stack(f"{image.n_frames} frames")
        image.verify()
    with PngImageFile(path) as image:
        orientation = image.getexif().get(_ORIENTATION_TAG)
    return to_float(_upright(png_decode(path.read_bytes()), orientation))


def _read_jpeg(path: Path) -> np.ndarray:
    from PIL.JpegImagePlugin import JpegImageFile

    with JpegImageFile(path) as image:
        with _refusing():
            check_size(image.height, image.width)
        if image.mode not in ("L", "RGB"):
            raise _colour_space(image.mode)
        return to_float(_upright(np.asarray(image), image.getexif().get(_ORIENTATION_TAG)))


def _read_npy(path: Path) -> np.ndarray:
    npy = np.lib.format
    with path.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    with _refusing():
        check_layout(shape, dtype)
    return to_float(np.load(path, allow_pickle=False))


def _read_tiff(path: Path) -> np.ndarray:
    from tifffile import PHOTOMETRIC, TiffFile

    with TiffFile(path) as tiff:
        if [series.shape[2:] for series in tiff.series] == [(3,)] and tiff.pages.first.ndim == 2:
            # An array (rows, columns, 3) that was saved as grey: each page is one of its rows.
            with _refusing():
                check_layout(tiff.series[0].shape, tiff.series[0].dtype)
            return to_float(tiff.asarray())
        page = _only_page(tiff)
        pixels = page.asarray()
        if page.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        pixels = _upright(pixels, page.tags.valueof(_ORIENTATION_TAG))
        if page.photometric == PHOTOMETRIC.PALETTE:
            assert page.colormap is not None
            return _palette(page.colormap)[pixels.astype(np.intp)]
        packed = pixels.dtype.kind == "u" and page.bitspersample < 8 * pixels.itemsize
        values = pixels / (2**page.bitspersample - 1) if packed else to_float(pixels)
        if page.photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind != "f":
            grey = np.atleast_3d(values)[..., 0]
            grey[...] = 1 - grey
        return values


def _only_page(tiff: "TiffFile") -> "TiffPage":
    """The file's one picture, previews aside, if its header describes one that we take."""
    from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

    pictures = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    if not pictures:
        raise OSError("no image directory")
    if len(pictures) > 1:
        raise _stack(f"{len(pictures)} images")
    page = pictures[0].keyframe
    if pictures[0].size != page.size or page.imagedepth > 1:
        raise _stack(f"shape {pictures[0].shape}")
    with _refusing():
        check_size(page.imagelength, page.imagewidth)
    plain = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
    decodes_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if page.photometric not in plain and not decodes_to_rgb:
        name = getattr(page.photometric, "name", "of an unknown kind")
        raise _colour_space("CMYK" if name == "SEPARATED" else name)
    has_alpha = any(extra != EXTRASAMPLE.UNSPECIFIED for extra in page.extrasamples)
    channels = page.samplesperpixel
    if channels not in (1, 3) and not (
        (channels == 2 and has_alpha) or (channels == 4 and page.photometric == PHOTOMETRIC.RGB)
    ):
        raise _stack(f"{channels} channels that are not marked as colour and alpha")
    if page.dtype is None or page.dtype.kind not in "buif":
        raise _Refusal(f"The pixels have type {page.dtype}. Save them as integers or floats.")
    ends = np.add(page.dataoffsets, page.databytecounts)
    if ends.max() > tiff.filehandle.size:  # some codecs would fill the rest in silently
        raise OSError("the pixels end early")
    return page


def _palette(colormap: np.ndarray) -> np.ndarray:
    """[index, 3] in [0, 1]. Writers widen 8-bit colours to 16 bits by 257, by 256 or not at all."""
    colours = colormap.T
    if colours.max() < 256:
        return colours / 255
    return colours / 65535 if (colours % 256).any() else (colours // 256) / 255


def _upright(pixels: np.ndarray, orientation: object) -> np.ndarray:
    """Apply an EXIF orientation, as a viewer does."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels


_FORMATS = (
    ((b"\x89PNG\r\n\x1a\n",), "PNG", _read_png),
    ((b"\xff\xd8\xff",), "JPEG", _read_jpeg),
    ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF", _read_tiff),
    ((b"\x93NUMPY",), ".npy", _read_npy),
)
