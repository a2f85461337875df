"""Restore an image: an array, or a file with its report."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from marco.core._arguments import listed, whole
from marco.core._warnings import ConvergenceWarning
from marco.imaging._pixels import (
    Levels,
    UnusableImage,
    array_axes,
    by_plane,
    check_layout,
    check_type,
    split_alpha,
)
from marco.imaging.files import _write
from marco.imaging.files._picture import Picture
from marco.imaging.files._read import read_picture
from marco.imaging.model._restoration import Restoration
from marco.imaging.model._restore import Request, restore
from marco.imaging.model.spectral._blurs import FAMILIES, GAUSSIAN
from marco.imaging.model.spectral._psf import Psf, clean_psf, measured
from marco.imaging.report._wording import Plane, printable, summary
from marco.runtime._runtime import one_blas_thread

ArrayOrFile = ArrayLike | os.PathLike[str]


@overload
def deblur(
    image: ArrayLike, seed: int = 0, *, planes: Literal[True], **options: Any
) -> list[Restoration]: ...
@overload
def deblur(image: ArrayLike, seed: int = 0, **options: Any) -> Restoration: ...
def deblur(  # type: ignore[misc]
    image: ArrayLike,
    seed: int = 0,
    *,
    s1: float | None = None,
    s2: float | None = None,
    rho: float | None = None,
    noise_sd: float | None = None,
    prior_sd: float | None = None,
    prior_exponent: float | None = None,
    progress: bool | None = None,
    blur: str = "auto",
    psf: ArrayOrFile | None = None,
    mask: ArrayOrFile | None = None,
    keep_units: bool = False,
    planes: bool = False,
) -> Restoration | list[Restoration]:
    """Infer an image's blur and noise, and restore it with error bars.

    Every parameter left as None is inferred. Each of the result's warnings is also issued
    through `warnings`.

    Args:
        image: [row, column], or [row, column, channel] with 1, 3 (RGB) or 4 (RGBA) channels.
            Integers are scaled to [0, 1] by their type's range. Alpha is passed through. Pixels
            that are NaN, infinite or masked are unobserved, and are filled in.
        seed: The same seed gives the same result.
        s1: A Gaussian blur's sd along axis 0, in pixels.
        s2: Its sd along axis 1.
        rho: The correlation between the two, which tilts the blur.
        noise_sd: The noise's sd, in the units of the (scaled) image.
        prior_sd: The scale of the scene's spectrum, in the same units.
        prior_exponent: The scene's power falls as frequency ** (-2 * prior_exponent).
        progress: Whether to show progress bars. By default they appear on a terminal.
        blur: "gaussian", "motion", "defocus" or "airy". "auto" chooses by evidence.
        psf: A measured blur, as an array or a file: the image of a point, the same way up as
            `image`, and centred on (rows // 2, columns // 2). It needs no normalising.
        mask: An array or a file that is non-zero on the pixels to leave out. Frames, overlays, hot
            pixels and clipped highlights are found and left out too, unless this is "none".
        keep_units: Leave integers in their own units.
        planes: Take the leading axes as a stack, and give a list of results, one for each plane.
    """
    fixed = {"s1": s1, "s2": s2, "rho": rho, "noise_sd": noise_sd, "prior_sd": prior_sd}
    fixed |= {"prior_exponent": prior_exponent}
    options = check_options(seed, fixed, blur, psf, mask, keep_units, planes, progress)
    picture = _as_picture("image", image)
    check_layout(picture.pixels.shape, picture.axes, planes)
    results = []
    for _, values, request in _jobs(picture, options):
        results.append(restore(values, request))
        for kind, message in results[-1].warnings.items():
            category = ConvergenceWarning if kind == "not_converged" else UserWarning
            warnings.warn(message, category, stacklevel=2)
    return results if planes else results[0]


class Options(NamedTuple):
    """A call's options, checked and with their files read. They serve any number of images."""

    request: Request
    psfs: list[Psf]  # none, one, or one for each channel
    masks: np.ndarray | None  # [plane, row, column]
    keep_units: bool
    planes: bool


def check_options(
    seed: int,
    fixed: dict[str, Any],
    blur: str,
    psf: ArrayOrFile | None,
    mask: ArrayOrFile | None,
    keep_units: bool,
    planes: bool,
    progress: bool | None = None,
) -> Options:
    whole("seed", seed, 0, bits=32)
    if not isinstance(blur, str) or blur not in ("auto", *FAMILIES):
        raise ValueError(f"Unknown blur {blur!r}. Choose from {listed(['auto', *FAMILIES])}.")
    widths = [name for name in GAUSSIAN.priors if fixed[name] is not None]
    if psf is not None and (widths or blur != "auto"):
        raise ValueError(f"A PSF is the whole blur, so leave out `{[*widths, 'blur'][0]}`.")
    if widths and blur not in ("auto", "gaussian"):
        raise ValueError(f"`{widths[0]}` belongs to a Gaussian blur, not to {blur}. Leave one out.")
    names = ["gaussian"] if widths else list(FAMILIES) if blur == "auto" else [blur]
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()
    find_defects = not (isinstance(mask, str) and mask == "none")
    psfs, masks = [], None
    if psf is not None:
        psfs = [clean_psf(plane.mean(axis=2)) for plane in _planes_of("psf", psf)]
    if mask is not None and find_defects:
        masks = np.stack([(plane != 0).any(axis=2) for plane in _planes_of("mask", mask)])
    blurs = [FAMILIES[name] for name in names]
    request = Request(seed, fixed, blurs, None, None, find_defects, progress)
    return Options(request, psfs, masks, keep_units, planes)


def _as_picture(name: str, array: Any) -> Picture:
    pixels = array if isinstance(array, np.ma.MaskedArray) else np.asarray(array)
    if pixels.ndim == 0:
        raise TypeError(f"`{name}` is a {type(array).__name__}. Pass an array of pixels.")
    check_type(pixels.dtype)
    return Picture(pixels, array_axes(pixels.shape), Levels.of(pixels.dtype))


def _planes_of(name: str, given: Any) -> list[np.ndarray]:
    """A PSF or a mask in its stored units, each plane as [row, column, 1 or 3]."""
    is_file = isinstance(given, str | os.PathLike)
    try:
        picture = read_picture(Path(given), True, 1) if is_file else _as_picture(name, given)
        planes, cure = name == "mask" or not is_file, "Give the one plane that is in focus."
        check_layout(picture.pixels.shape, picture.axes, planes, 1, cure)
    except ValueError as error:
        raise ValueError(
            f"The {name}{f' {given}' if is_file else ''} cannot be used. {error}"
        ) from None
    values = by_plane(picture.values(keep_units=True), picture.axes)
    return [split_alpha(values[index])[0] for index in picture.indices()]


def _jobs(picture: Picture, options: Options) -> list[tuple[tuple[int, ...], np.ndarray, Request]]:
    """Each plane's index, its values and what is asked of it."""
    values, indices = by_plane(picture.values(options.keep_units), picture.axes), picture.indices()
    shape, masks, psfs = values[indices[0]].shape[:2], options.masks, options.psfs
    if masks is not None and (masks.shape[1:] != shape or len(masks) not in (1, len(indices))):
        raise ValueError(
            f"The mask is {masks.shape[2]} x {masks.shape[1]} pixels in {len(masks)} plane(s), and "
            f"the image {shape[1]} x {shape[0]} in {len(indices)}. Give one of the image's size."
        )
    axis = picture.stack_axes.find("C")
    keys = [number if axis < 0 else index[axis] for number, index in enumerate(indices)]
    if len(psfs) > 1 and len(psfs) != len(set(keys)):
        raise ValueError(
            f"The PSF has {len(psfs)} planes, and the image {len(set(keys))} channel(s). "
            "Give one plane, or one for each channel."
        )
    with one_blas_thread():
        blurs = [measured(psf.kernel) for psf in psfs]
    jobs = []
    for number, (index, key) in enumerate(zip(indices, keys, strict=True)):
        request = options.request._replace(
            mask=None if masks is None else masks[number % len(masks)]
        )
        if psfs:
            request = request._replace(psf=psfs[key % len(psfs)], blurs=[blurs[key % len(psfs)]])
        jobs.append((index, values[index], request))
    return jobs


class Written(NamedTuple):
    picture: Picture
    planes: list[Plane]
    files: list[str]


def deblur_file(
    source: Path, folder: Path, options: Options, draws: int, inputs: Sequence[Path]
) -> Written:
    """The whole way of one file: files, model, report. No result may replace any of `inputs`."""
    _write.check_folder(folder, inputs)
    picture, name = read_picture(source, options.planes), printable(source.name)
    planes = []
    for index, values, request in _jobs(picture, options):
        plane = Plane(index, picture.label(index), values)
        try:
            planes.append(plane._replace(result=restore(values, request)))
        except UnusableImage as error:  # such as an empty channel, which must not stop the others
            planes.append(plane._replace(refusal=str(error)))
    if all(plane.result is None for plane in planes):
        raise ValueError(planes[0].refusal)

    def stacked(arrays: Iterator[np.ndarray]) -> np.ndarray:
        joined = np.empty(picture.pixels.shape, np.float32)
        for plane, values in zip(planes, arrays, strict=True):
            by_plane(joined, picture.axes)[plane.position] = values
        return joined

    from marco.imaging.report import _display, _page  # matplotlib is slow to import

    seed, rescaled = options.request.seed, not options.keep_units and picture.levels != Levels()
    opaque = picture.levels.one if options.keep_units else 1.0
    scenes = zip(*(plane.draws(draws) for plane in planes), strict=True)
    stack = by_plane(picture.pixels, picture.axes).shape[: len(picture.stack_axes) + 2]
    outputs = _write.Outputs(
        picture,
        rescaled,
        stacked(plane.mean for plane in planes),
        stacked(plane.std for plane in planes),
        (stacked(iter(scene)) for scene in scenes),
        np.reshape([plane.codes for plane in planes], stack),
        np.reshape([plane.unreliable for plane in planes], stack).astype(np.uint8),
        _display.preview(planes, opaque),
        _page.render_report(name, picture, planes, seed),
        summary(name, picture, planes, seed, draws, rescaled),
    )
    return Written(picture, planes, _write.write(folder, outputs))
