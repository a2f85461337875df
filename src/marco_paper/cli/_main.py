"""`marco-paper`: lay the workflow out in a folder, and run it there."""

import argparse
import json
import os
import re
import sys
from importlib.util import find_spec
from pathlib import Path

from marco_paper._platform import require_unix
from marco_paper.cli._layout import lay_out
from marco_paper.errors import StudyError, without_traceback

_PAPER_EXTRA = ("snakemake", "jsonschema", "numpyro", "pandas", "skimage", "yaml")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="marco-paper",
        usage="%(prog)s DIR [--smoke] [Snakemake options]\n       %(prog)s --compare OUT1 OUT2",
        description="Lay the study's workflow out in DIR and build DIR/results/full. Files that "
        "you changed are left as they are.",
        epilog="Other options go to Snakemake, which runs in DIR, by default on all cores.",
        allow_abbrev=False,
    )
    parser.add_argument("folder", metavar="DIR", type=Path, nargs="?", help="created if need be")
    parser.add_argument(
        "--compare",
        nargs=2,
        type=Path,
        metavar=("OUT1", "OUT2"),
        help="build nothing, and say whether two output folders agree within Monte Carlo error. "
        "Exits 0 if they do, and 1 if not",
    )
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, into DIR/results/smoke")
    parser.add_argument(
        "--configfile",
        "--configfiles",
        nargs="+",
        action="extend",
        type=Path,
        default=[],
        metavar="FILE",
        help="settings on top of config.yaml, each file on top of the last",
    )
    parser.add_argument(
        "--config",
        "-C",
        nargs="*",
        action="extend",
        type=_setting,
        default=[],
        metavar="KEY=VALUE",
        help="settings on top of the files, such as sampling.draws=200",
    )
    given = sys.argv[1:]
    first = next((word for word in given if word != "--smoke"), "")
    if first.startswith("-") and first not in ("-h", "--help", "--compare"):
        parser.error("put DIR before Snakemake's options")
    arguments, options = parser.parse_known_args(given)
    if arguments.compare and len(given) != 3:
        parser.error("--compare takes two output folders, and no other argument")
    if not (arguments.compare or arguments.folder):
        parser.error("name the folder DIR")

    require_unix()
    if missing := [name for name in _PAPER_EXTRA if find_spec(name) is None]:
        sys.exit(
            f"Error: marco-paper needs the `paper` extra ({missing[0]} is not installed). "
            "Install marco-mcmc again as you did, with [paper] after its name or path."
        )
    if arguments.compare:
        sys.exit(_compare(*arguments.compare))
    try:
        for name in lay_out(arguments.folder):
            print(f"Keeping your {name}, which differs from this release's.", file=sys.stderr)
    except StudyError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: cannot lay the workflow out in {arguments.folder}: {error}")

    for file in arguments.configfile:
        if not (file.is_file() or (arguments.folder / file).is_file()):
            sys.exit(f"Error: --configfile {file} is no file, here or in {arguments.folder}.")
    files = ["workflow/smoke.yaml"] if arguments.smoke else []
    files += [str(file.resolve() if file.exists() else file) for file in arguments.configfile]
    command = [sys.executable, "-m", "snakemake", *(["--configfile", *files] if files else [])]
    command += ["--config", *arguments.config] if arguments.config else []
    command += ["--snakefile", "Snakefile", *([] if _sets_cores(options) else ["--cores", "all"])]
    os.chdir(arguments.folder)
    os.execv(sys.executable, [*command, *options])


def _compare(one: Path, other: Path) -> int:
    os.environ.setdefault("JAX_PLATFORMS", "cpu")  # it needs no GPU, and so takes none
    from marco_paper.compare._report import compare

    with without_traceback():
        agree, report = compare(one, other)
    print(report)
    return 0 if agree else 1


def _setting(word: str) -> str:
    """sampling.draws=200 as Snakemake takes it, which is sampling={"draws": "200"}."""
    key, equals, text = word.partition("=")
    if not (equals and re.fullmatch(r"[A-Za-z_][\w-]*\w(\.[\w-]+)*", key)):
        raise argparse.ArgumentTypeError(
            f"{word!r} is not of the form KEY=VALUE. Put no space around the =, and name targets "
            "before --config."
        )
    top, *inner = key.split(".")
    if not inner:
        return word
    is_yaml = text.startswith(("[", "{", "'", '"'))
    value = text if is_yaml else json.dumps(text, ensure_ascii=False)
    for name in reversed(inner):
        value = f'{{"{name}": {value}}}'
    return f"{top}={value}"


def _sets_cores(options: list[str]) -> bool:
    names = ("--cores", "--jobs", "--profile", "--executor")
    return any(
        option.partition("=")[0] in names or option.startswith(("-c", "-j")) for option in options
    )
