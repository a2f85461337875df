"""Reading config.yaml, and refusing a wrong one before any job starts."""

import os
from collections.abc import Iterator, Mapping
from json import detect_encoding
from pathlib import Path
from typing import Any

import yaml

from marco_paper.config import _lists
from marco_paper.config._parts import shrink
from marco_paper.config._values import explain, is_nothing, typed
from marco_paper.errors import StudyError
from marco_paper.files import PathLike
from marco_paper.manuscript.text import untypesettable
from marco_paper.pictures import check_picture

Config = dict[str, Any]


def load_config(path: PathLike, overrides: Mapping[str, Any], schema_path: PathLike) -> Config:
    """The settings in `path` with `overrides` on top, typed and checked by the schema."""
    import jsonschema  # slow to import, and a cluster job checks nothing

    schema = yaml.safe_load(Path(schema_path).read_bytes())
    # A workflow folder may keep its own schema, from before this setting.
    schema["properties"].setdefault("keep_old_draws", {"type": "boolean", "default": False})
    for name in ("beyond", "replicates"):
        if (more := Path(schema_path).with_name(f"{name}.schema.yaml")).exists():
            schema["properties"] = yaml.safe_load(more.read_bytes()) | schema["properties"]
    given = layered(read_yaml(path), overrides)
    _lists.allow_lists(schema, given)
    config = typed(given, schema)
    errors = jsonschema.Draft202012Validator(schema).iter_errors(config)
    problems = sorted({line for error in errors for line in explain(error)})
    problems = problems or [*_lists.complete(config), *_conflicts(config)]
    if problems:
        raise StudyError("\n  ".join(["The configuration cannot be used:", *problems]))
    if config["smoke"]:
        shrink(config, merged(overrides), schema)
    outdir = Path(os.path.expanduser(config["outdir"]))  # noqa: PTH111
    if outdir.parts[:1] and outdir.parts[0].startswith("~"):
        raise StudyError(f"`outdir` is {outdir}, but there is no such user. Did you mean ~/ ?")
    if files := [place for place in (outdir, *outdir.parents) if place.is_file()]:
        raise StudyError(f"`outdir` is {outdir}, but {files[0]} is a file. Name a folder.")
    config["outdir"] = str(outdir)
    return config


class _TextLoader(yaml.BaseLoader):
    """Leaves every value as text for the schema to type: YAML's own guess at 1e-2 is wrong."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"`{key.value}` is set twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_yaml(path: PathLike) -> Config:
    """The mapping in a YAML file saved as UTF-8, UTF-16 or UTF-32, with all values as text."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise StudyError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        settings = yaml.load(data.decode(detect_encoding(data)), _TextLoader)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise StudyError(f"{path}, line {line}, is not UTF-8. Save the file as UTF-8.") from error
    except yaml.MarkedYAMLError as error:
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise StudyError(
            f"{path}{where}: {error.problem}. Indent with spaces, set each key once, and put "
            "text with special characters in 'single quotes'."
        ) from error
    except yaml.YAMLError as error:
        raise StudyError(f"{path} is not a text file that YAML can read: {error}") from error
    if not isinstance(settings, dict):
        raise StudyError(f"{path} holds no settings. It needs lines of the form `key: value`.")
    return settings


def layered(*layers: Mapping[Any, Any]) -> Config:
    """As `merged`, where a layer's `seed` also replaces an earlier `seeds`, and the reverse."""
    config: Config = {}
    for layer in map(merged, layers):
        _lists.drop_replaced(config, layer)
        config = merged(config, layer)
    return config


def merged(*layers: Mapping[Any, Any]) -> Config:
    """Each layer's settings on top of the last's. `a.b: 1` is `a: {b: 1}`."""
    config: Config = {}
    for key, value in (item for layer in layers for item in layer.items()):
        key, _, inner = str(key).partition(".")
        value, below = {inner: value} if inner else value, config.get(key)
        if isinstance(value, Mapping):
            config[key] = merged(below if isinstance(below, Mapping) else {}, value)
        elif not (isinstance(below, Mapping) and is_nothing(value)):  # all its lines commented out
            config[key] = value
    return config


def _conflicts(config: Config) -> Iterator[str]:
    """What a schema cannot say."""
    if letters := untypesettable(config["title"]):
        yield f"`title` holds {letters!r}, which the manuscript's fonts lack. Use Latin or Greek."
    for block in filter(config.__contains__, ("deblurring", "restoration", "small_replicates")):
        images = config[block]["images"]
        key = "image" if "image" in config[block] and len(images) == 1 else "images"
        for image in images:
            try:
                check_picture(image, config[block]["size"])
            except StudyError as error:
                yield f"`{block}.{key}`: {error}"
    sigmas = config["funnel"]["scaling"]["sigmas"]
    if len({f"{sigma:g}" for sigma in sigmas}) < len(sigmas):
        yield "`funnel.scaling.sigmas` must differ within six digits, since they name files."
