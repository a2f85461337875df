"""The `marco` command."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from marco.imaging._deblur import Written, check_options, deblur_file
from marco.imaging._pixels import MAX_SIDE, MIN_SIDE
from marco.imaging.files._read import KINDS
from marco.imaging.files._write import folders_for
from marco.imaging.model.spectral._blurs import FAMILIES
from marco.imaging.report._wording import all_warnings, describe, printable

_PARAMETERS = {
    "s1": "a Gaussian blur's sd from top to bottom, in pixels",
    "s2": "its sd from left to right, in pixels",
    "rho": "its tilt, a correlation between -1 and 1",
    "noise_sd": "the noise's sd, in the units of mean.tif",
    "prior_sd": "the scale of the scene's spectrum, in the same units",
    "prior_exponent": "the scene's power falls as frequency to minus twice this; 0 suits stars",
}
_FAILED, _INTERRUPTED = 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    flags = _parser().parse_args(arguments)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # tidy up as for Ctrl-C
    try:
        return _run(flags)
    except KeyboardInterrupt:
        return _fail("Interrupted.", _INTERRUPTED)
    finally:
        signal.signal(signal.SIGTERM, before)


def _run(flags: argparse.Namespace) -> int:
    fixed = {name: getattr(flags, name) for name in _PARAMETERS}
    try:
        options = check_options(
            flags.seed, fixed, flags.blur, flags.psf, flags.mask, flags.keep_units, flags.planes
        )
    except (ValueError, OSError) as error:
        return _fail(str(error))
    inputs = [*flags.images, *(Path(name) for name in (flags.psf, flags.mask) if name)]
    status = 0
    for image, folder in zip(flags.images, folders_for(flags.images, flags.output), strict=True):
        try:
            written = deblur_file(image, folder, options, flags.draws, inputs)
        except ValueError as error:
            status = _fail(f"{image}: {error}")
        except OSError as error:
            status = _fail(f"{error.filename or folder}: {error.strerror or error}.")
        except MemoryError:
            status = _fail(f"{image}: There is not enough memory. Crop the image.")
        else:
            _show(written, folder, image if len(flags.images) > 1 else None)
            del written
    return status


def _show(written: Written, folder: Path, one_of_several: Path | None) -> None:
    lines = [("Image", str(one_of_several))] if one_of_several else []
    for plane in written.planes:
        lines += [("Plane", plane.label)] if plane.label else []
        lines += describe(plane.result, written.picture.pixel_size) if plane.result else []
    try:
        for label, text in [*lines, ("Files", f"{folder}: {', '.join(written.files)}")]:
            print(printable(f"{label:<12} {text}", sys.stdout.encoding), flush=True)
    except BrokenPipeError:  # as after `| head`. The warnings and the other files still matter.
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
    source = f"{one_of_several}: " if one_of_several else ""
    for _, message in all_warnings(written.planes):
        print(printable(f"Warning: {source}{message}"), file=sys.stderr)


def _fail(message: str, status: int = _FAILED) -> int:
    print(f"marco deblur: {printable(message)}", file=sys.stderr)
    return status


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)}. See `{self.prog} --help`.\n")


def _whole_number(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="marco", description="MCMC on a marginal, with exact conditional draws.")
    parser.add_argument("--version", action="version", version=f"marco {version('marco-mcmc')}")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "deblur",
        help="restore a blurred image, with error bars",
        description="Infer an image's blur and noise, and restore it with error bars.",
    )
    command.add_argument(
        "images",
        type=Path,
        nargs="+",
        metavar="image",
        help=f"a {KINDS} file, {MIN_SIDE} to {MAX_SIDE} pixels a side and at most 4096 x 4096 in "
        "all; with several, each one's results go in DIR/STEM",
    )
    command.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for the results"
    )
    command.add_argument(
        "--draws",
        type=_whole_number,
        default=0,
        metavar="N",
        help="also write N posterior draws of the image to draws.tif",
    )
    command.add_argument("--seed", type=_whole_number, default=0, metavar="N", help="default: 0")
    command.add_argument(
        "--blur",
        choices=["auto", *FAMILIES],
        default="auto",
        help="the family of the blur; by default it is chosen by evidence",
    )
    command.add_argument(
        "--psf",
        metavar="FILE",
        help="a measured blur: the image of a point, the same way up as the image, and centred on "
        "pixel (rows // 2, columns // 2) counting from 0; it may have any size, sum and background",
    )
    command.add_argument(
        "--mask",
        metavar="FILE",
        help="an image that is non-zero on the pixels to leave out and fill in; 'none' turns off "
        "the search for frames, overlays, hot pixels and clipped highlights",
    )
    command.add_argument(
        "--keep-units", action="store_true", help="do not scale integer images to [0, 1]"
    )
    command.add_argument(
        "--planes",
        action="store_true",
        help="restore a z-stack, or a stack whose axes have no names, plane by plane",
    )
    known = command.add_argument_group("values that you know (each is otherwise inferred)")
    for name, meaning in _PARAMETERS.items():
        known.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=meaning)
    return parser
