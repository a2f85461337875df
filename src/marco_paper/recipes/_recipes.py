"""What a result was made from: settings, input files, code and packages.

Each job leaves its recipe in its record, inside the output folder, so that it travels with the
results. Files are known by their content, since a copy has other times and another path.
"""

import copy
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from marco_paper.errors import StudyError
from marco_paper.files import PathLike, read_json, write_json
from marco_paper.recipes import _imports

FORMAT_VERSION = 2  # of a job's record. The first had no number and no recipe.
RECORD_SUFFIX = ".job.json"
MADE_WITH = "made_with"  # the param that names a job's settings by their place in config.yaml

_SCRIPTS = "MARCO_SCRIPTS"
_LARGEST_READ = 2**26  # bytes. A larger file is known by its size.
_NAMED_AT_MOST = 3
_NOT_OF_RESULTS = ("outdir", "device", "keep_old_draws")

Recipe = dict[str, Any]
Record = dict[str, Any]


def take(config: Mapping[str, Any], **params: str | list[str]) -> dict[str, Any]:
    """A rule's params from the settings, and one more that says which settings those are.

    `take(config, a="sampling", b=["theory.seed", "sampling.*"])` gives `a` that block, and `b`
    a dict of `seed` and the block's keys.
    """
    values: dict[str, Any] = {}
    made_with: dict[str, Any] = {}
    for name, paths in params.items():
        joined: dict[str, Any] = {}
        for path in [paths] if isinstance(paths, str) else paths:
            value: Any = config
            for key in path.removesuffix(".*").split("."):
                value = value[key]
            made_with |= flatten({path.removesuffix(".*"): value})
            joined |= value if path.endswith(".*") else {key: value}
        values[name] = value if isinstance(paths, str) else joined
    return values | {MADE_WITH: made_with}


def flatten(settings: Mapping[str, Any]) -> dict[str, Any]:
    """{"a": {"b": 1}} -> {"a.b": 1}"""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            flat |= {f"{key}.{inner}": item for inner, item in flatten(value).items()}
        else:
            flat[key] = value
    return flat


def announce(scripts: Mapping[str, PathLike]) -> None:
    """Tell the jobs each rule's script, which Snakemake does not."""
    os.environ[_SCRIPTS] = json.dumps({rule: str(path) for rule, path in scripts.items()})


def script_of(rule: str) -> Path | None:
    path = json.loads(os.environ.get(_SCRIPTS, "{}")).get(rule)
    return Path(path) if path else None


def recipe(
    script: Path, params: Any, inputs: Iterable[PathLike], config: Mapping[str, Any]
) -> Recipe:
    """Of a job that would start now. `params` is Snakemake's list, some of it named."""
    named = dict(params.items())
    values = named | ({"all": list(params)} if len(params) > len(named) else {})
    if keys := re.findall(r"""snakemake\.config(?:\[["'](\w+))?""", script.read_text("utf-8")):
        read = set(keys if all(keys) else config).difference(_NOT_OF_RESULTS)
        values["config"] = {key: config[key] for key in config if key in read}
    return {
        "params": json.loads(json.dumps(values, default=_as_json)),
        "inputs": digests(inputs, config["outdir"]),
        **_imports.behind(script)._asdict(),
    }


def _as_json(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    return value.tolist() if hasattr(value, "tolist") else str(value)


def digests(paths: Iterable[PathLike], outdir: PathLike) -> list[list[Any]]:
    """[name, digest] of each file. One outside `outdir` goes by its last name, as it may move."""
    root = Path(os.path.normpath(Path(outdir).absolute()))
    found = []
    for path in paths:
        file = Path(os.path.normpath(Path(path).absolute()))
        name = file.relative_to(root).as_posix() if file.is_relative_to(root) else file.name
        found.append([name, _digest(file)])
    return found


def _digest(file: Path) -> str | None:
    if file.is_dir():
        return "a folder"
    if not file.exists():
        return None
    if (size := file.stat().st_size) > _LARGEST_READ:
        return f"{size} bytes"
    return hashlib.sha256(file.read_bytes()).hexdigest()[:16]


def read_record(path: PathLike) -> Record:
    """Empty if there is none that can be trusted."""
    try:
        record = read_json(path)
    except (OSError, StudyError):
        return {}
    if not isinstance(record, dict):
        return {}
    if record.get("format_version", 1) > FORMAT_VERSION:
        raise StudyError(
            f"{path} has format version {record['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade marco-mcmc, or choose another `outdir`."
        )
    return record


def replace_record(path: PathLike, record: Record, outdir: Path) -> None:
    """Tables and figures that the job made under other settings, and now does not, go with it."""
    for name in set(read_record(path).get("outputs", ())).difference(record["outputs"]):
        if name.startswith("figures/") and ".." not in name and (outdir / name).is_file():
            (outdir / name).unlink()
    write_json(path, record)


def setting_changes(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    def show(settings: Mapping[str, Any], key: str) -> str:
        return json.dumps(settings[key], ensure_ascii=False) if key in settings else "unset"

    changed = (key for key in {**then, **now} if show(then, key) != show(now, key))
    return [f"{key} was {show(then, key)}, and is {show(now, key)}" for key in changed]


def data_changes(record: Record, now: Recipe, outputs: list[list[Any]]) -> list[str]:
    """How the settings and the files differ from those that `record` knows."""
    then = record["recipe"]
    for part in (lambda params: params.get(MADE_WITH, {}), flatten):
        if changes := setting_changes(part(then["params"]), part(now["params"])):
            return changes
    for kind, old, new in (
        ("inputs", then["inputs"], now["inputs"]),
        ("outputs", record["digests"], outputs),
    ):
        if [name for name, _ in old] != [name for name, _ in new]:
            return [f"it has other {kind}"]
        # A file that is gone may be temporary. If a job needs it, Snakemake makes it again.
        pairs = zip(old, new, strict=True)
        if names := [name for (name, was), (_, found) in pairs if found not in (None, was)]:
            return [f"{some(names)} changed since it ran"]
    return []


def code_changes(then: Recipe, now: Recipe) -> list[str]:
    if then["modules"] is None:
        return ["an earlier release made it"]
    # Older records list the harness too.
    old = {name: digest for name, digest in then["modules"].items() if name != _imports.HARNESS}
    new = now["modules"]
    # A module comes or goes only by an edit of another.
    edited = [name for name in new if old.get(name, new[name]) != new[name]]
    edited = edited or sorted(old.keys() ^ new.keys())
    changes = [f"the code of {some(edited)} changed"] if edited else []
    old, new = then["packages"], now["packages"]
    shared = (name for name in new if old.get(name, new[name]) != new[name])
    return changes + [f"{name} was {old[name]}, and is {new[name]}" for name in shared]


def some(names: list[str]) -> str:
    more = len(names) - _NAMED_AT_MOST
    return ", ".join(names[:_NAMED_AT_MOST]) + (f" and {more} more" if more > 0 else "")


def records(outdir: PathLike, files: Iterable[PathLike] | None = None) -> dict[str, Record]:
    """The records of the jobs that led to `files`; by default, to any file that is there."""
    logs = Path(outdir, "logs")
    found = {
        path.relative_to(logs).as_posix().removesuffix(RECORD_SUFFIX): record
        for path in sorted(logs.rglob(f"*{RECORD_SUFFIX}"))
        if ".partial-" not in path.parent.name and (record := read_record(path))
        if any(Path(outdir, output).exists() for output in record["outputs"])
    }
    if files is None:
        return found
    by_age = sorted(found, key=lambda name: found[name].get("began", ""))
    makers = {output: name for name in by_age for output in found[name]["outputs"]}
    needed = set(_upstream([name for name, _ in digests(files, outdir)], makers, found))
    return {name: record for name, record in found.items() if name in needed}


def _upstream(files: list[str], makers: dict[str, str], found: dict[str, Record]) -> Iterator[str]:
    while files:
        if name := makers.pop(files.pop(), None):
            yield name
            files += [file for file, _ in found[name].get("recipe", {}).get("inputs", ())]


def as_made(config: Mapping[str, Any], jobs: Mapping[str, Record]) -> dict[str, Any]:
    """`config`, with each setting as it was when `jobs` used it."""
    made, first = copy.deepcopy(dict(config)), dict[str, tuple[str, Any]]()
    for name, record in jobs.items():
        for path, value in record.get("recipe", {}).get("params", {}).get(MADE_WITH, {}).items():
            other, other_value = first.setdefault(path, (name, value))
            if value != other_value:
                raise StudyError(
                    f"The results disagree on `{path}`: {other} was made with {other_value}, and "
                    f"{name} with {value}. Build again with no option that leaves jobs out."
                )
            *blocks, key = path.split(".")
            block = made
            for part in blocks:
                block = block.setdefault(part, {})
            block[key] = value
    return made
