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
from marco_paper.errors import StudyError

_PAPER_EXTRA = ("snakemake", "jsonschema", "numpyro", "pandas", "skimage", "yaml")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="marco-paper",
        usage="%(prog)s DIR [--smoke] [Snakemake options]",
        description="Lay the study's workflow out in DIR and build DIR/results/full. Files that "
        "you changed are left as they are.",
        epilog="Other options go to Snakemake, which runs in DIR, by default on all cores.",
        allow_abbrev=False,
    )
    parser.add_argument("folder", metavar="DIR", type=Path, help="created if it does not exist")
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
    if first.startswith("-") and first not in ("-h", "--help"):
        parser.error("put DIR before Snakemake's options")
    arguments, options = parser.parse_known_args(given)

    require_unix()
    if missing := [name for name in _PAPER_EXTRA if find_spec(name) is None]:
        sys.exit(
            f"Error: marco-paper needs the `paper` extra ({missing[0]} is not installed). "
            "Install marco-mcmc again as you did, with [paper] after its name or path."
        )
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
