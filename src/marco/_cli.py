"""The `marco` command."""

import argparse
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from marco.imaging._deblur import deblur_file
from marco.imaging._pixels import MAX_SIDE, MIN_SIDE
from marco.imaging.files import _write
from marco.imaging.report._wording import describe, printable

_PARAMETERS = {
    "s1": "the blur's sd from top to bottom, in pixels",
    "s2": "the blur's sd from left to right, in pixels",
    "rho": "the blur's tilt, a correlation between -1 and 1",
    "noise_sd": "the noise's sd; integer images are scaled to [0, 1]",
    "prior_sd": "the scale of the scene's spectrum, in the same units",
    "prior_exponent": "the scene's power falls as frequency to minus twice this",
}
_FAILED, _INTERRUPTED = 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # tidy up as for Ctrl-C
    try:
        _run(options)
    except ValueError as error:
        return _fail(f"{options.image}: {error}")
    except OSError as error:
        return _fail(f"{error.filename or options.output}: {error.strerror or error}.")
    except MemoryError:
        return _fail(f"{options.image}: There is not enough memory. Crop the image.")
    except KeyboardInterrupt:
        return _fail("Interrupted.", _INTERRUPTED)
    finally:
        signal.signal(signal.SIGTERM, before)
    return 0


def _run(options: argparse.Namespace) -> None:
    fixed = {name: getattr(options, name) for name in _PARAMETERS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # printed below, without Python's framing
        result = deblur_file(options.image, options.output, options.seed, options.draws, **fixed)
    for label, text in describe(result):
        print(f"{label:<12} {text}")
    names = ", ".join(_write.names(options.draws))
    print(printable(f"{'Files':<12} {options.output}: {names}", sys.stdout.encoding), flush=True)
    for message in result.warnings.values():
        print(f"Warning: {message}", file=sys.stderr)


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
        description="Infer an image's Gaussian blur and noise, and restore it with error bars.",
    )
    command.add_argument(
        "image",
        type=Path,
        help=f"a PNG, TIFF, JPEG or .npy file, {MIN_SIDE} to {MAX_SIDE} pixels a side and at most "
        "4096 x 4096 in all",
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
    known = command.add_argument_group("values that you know (each is otherwise inferred)")
    for name, meaning in _PARAMETERS.items():
        known.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X", help=meaning)
    return parser
