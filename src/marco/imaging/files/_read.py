"""Read an image file, upright and with all its bits."""

import logging
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from marco.imaging._pixels import (
    MIN_SIDE,
    Levels,
    UnusableImage,
    array_axes,
    check_layout,
    check_type,
)
from marco.imaging.files._fits import read_fits
from marco.imaging.files._picture import (
    ORIENTATION_TAG,
    Check,
    Picture,
    PixelSize,
    several_pictures,
    unknown_colours,
)
from marco.imaging.files._tiff import read_tiff

KINDS = "PNG, TIFF, JPEG, FITS, BMP, WebP, PGM or .npy"


def read_picture(path: Path, planes: bool = False, smallest: int = MIN_SIDE) -> Picture:
    """The file's first bytes tell its kind, and its header is checked before any pixel is decoded.

    `planes` admits a stack of any kind.
    """

    def check(shape: tuple[int, ...], axes: str | None, dtype: np.dtype | None) -> str:
        check_type(dtype)
        axes = axes or array_axes(shape)
        check_layout(shape, axes, planes, smallest)
        return axes

    if not path.is_file():
        raise ValueError("It is not a file." if path.exists() else "There is no such file.")
    with path.open("rb") as file:
        start = file.read(16)
    for signature, kind, reader in _FORMATS:
        if re.match(signature, start, re.DOTALL):
            with _decoding(kind):
                return reader(path, check)
    raise ValueError(f"It is not a {KINDS} image. Convert it to one of those.")


@contextmanager
def _decoding(kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises into one plain error, and keep it from printing others."""
    silenced = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (UnusableImage, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"This {kind} file cannot be decoded; it may be truncated or damaged ({error}). "
            "Copy or export it again."
        ) from error
    finally:
        logging.disable(silenced)


@contextmanager
def _opened(name: str, path: Path, check: Check) -> Iterator[Any]:
    """Pillow's reader of one format. `Image.open` would refuse a large image in its own words."""
    with getattr(import_module(f"PIL.{name}ImagePlugin"), f"{name}ImageFile")(path) as image:
        check((image.height, image.width), "YX", np.dtype(np.uint8))
        if getattr(image, "n_frames", 1) > 1:
            raise several_pictures(f"{image.n_frames} frames")
        yield image


def _as_shown(image: Any, pixels: np.ndarray) -> Picture:
    across, down = image.info.get("dpi", (0, 0))
    size = PixelSize.from_density(across, down, "inch")
    picture = Picture(pixels, "YXS"[: pixels.ndim], Levels.of(pixels.dtype), size)
    return picture.upright(image.getexif().get(ORIENTATION_TAG))


def _read_png(path: Path, check: Check) -> Picture:
    from imagecodecs import png_decode  # Pillow would cut 16-bit colour to 8 bits

    with _opened("Png", path, check) as image:
        image.verify()
    with _opened("Png", path, check) as image:
        return _as_shown(image, png_decode(path.read_bytes()))


def _read_with_pillow(name: str) -> Any:
    def read(path: Path, check: Check) -> Picture:
        with _opened(name, path, check) as image:
            if image.mode not in ("1", "L", "P", "RGB", "RGBA"):
                raise unknown_colours(image.mode)
            shown = image.convert({"1": "L", "P": "RGB"}.get(image.mode, image.mode))
            return _as_shown(image, np.asarray(shown))

    return read


def _read_netpbm(path: Path, check: Check) -> Picture:
    """PGM and PPM. Pillow would round their levels to those of 8 or 16 bits."""
    with path.open("rb") as file:
        header = re.match(rb"P(.)" + rb"(?:\s|#[^\r\n]*+)++(\d+)" * 3 + rb"\s", file.read(2**16))
        if header is None:
            raise OSError("no header")
        kind, width, height, top = map(int, header.groups())
        if not 0 < top < 2**16:
            raise OSError(f"its white is {top}")
        shape = (height, width, 3) if kind in (3, 6) else (height, width)
        dtype = np.dtype(">u2" if top > 255 else "u1")
        axes = check(shape, "YXS"[: len(shape)], dtype)
        file.seek(header.end())
        content = file.read()
    if kind in (2, 3):
        pixels = np.fromstring(re.sub(rb"#[^\r\n]*", b"", content), np.uint16, sep=" ")
    else:
        size = math.prod(shape) * dtype.itemsize
        if re.match(rb"\s*P[56]\s", content[size:]):
            raise several_pictures("several images")
        crlf = header[0].endswith(b"\r") and len(content) == size + 1
        pixels = np.frombuffer(content[crlf:][:size], dtype)
    return Picture(pixels.reshape(shape), axes, Levels(0, top))


def _read_npy(path: Path, check: Check) -> Picture:
    npy = np.lib.format
    with path.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    axes = check(shape, None, dtype)
    return Picture(np.load(path, allow_pickle=False), axes, Levels.of(dtype))


_FORMATS = (
    (rb"\x89PNG\r\n\x1a\n", "PNG", _read_png),
    (rb"\xff\xd8\xff", "JPEG", _read_with_pillow("Jpeg")),
    (rb"II[*+]\0|MM\0[*+]", "TIFF", read_tiff),
    (rb"\x93NUMPY", ".npy", _read_npy),
    (rb"SIMPLE  ", "FITS", read_fits),
    (rb"\x1f\x8b", "gzipped FITS", read_fits),
    (rb"BM....\0\0", "BMP", _read_with_pillow("Bmp")),
    (rb"RIFF....(WEBP|$)", "WebP", _read_with_pillow("WebP")),
    (rb"P[2356][\s#]", "PGM", _read_netpbm),
)
