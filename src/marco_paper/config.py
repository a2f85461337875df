"""Reading config.yaml, and refusing a wrong one before any job starts."""

import difflib
import math
from collections.abc import Iterator, Mapping
from json import detect_encoding
from pathlib import Path
from typing import Any

import jsonschema
import yaml

from marco_paper.errors import StudyError
from marco_paper.files import PathLike
from marco_paper.manuscript.text import untypesettable
from marco_paper.pictures import check_picture

Config = dict[str, Any]

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def load_config(path: PathLike, overrides: Mapping[str, Any], schema_path: PathLike) -> Config:
    """The settings in `path` with `overrides` on top, typed and checked by the schema."""
    schema = yaml.safe_load(Path(schema_path).read_bytes())
    config = _typed(_merged(read_yaml(path), overrides), schema)
    errors = jsonschema.Draft202012Validator(schema).iter_errors(config)
    problems = sorted({line for error in errors for line in _explain(error)})
    problems = problems or list(_conflicts(config))
    if problems:
        raise StudyError("\n  ".join(["The configuration cannot be used:", *problems]))
    config["outdir"] = str(Path(config["outdir"]).expanduser())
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


def _merged(base: Any, top: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(top, Mapping)):
        return top
    return {**base, **{key: _merged(base.get(key), value) for key, value in top.items()}}


def _typed(value: Any, schema: dict[str, Any]) -> Any:
    """`value` as the type that the schema asks for, or unchanged for validation to refuse."""
    kind = schema.get("type")
    if isinstance(value, Mapping):
        known = schema.get("properties", {})
        return {key: _typed(item, known.get(key, {})) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item, schema.get("items", {})) for item in value]
    if value is None:
        return value
    text = str(value)
    if kind == "boolean":
        return _BOOLEANS.get(text.strip().lower(), value)
    if kind in ("integer", "number"):
        try:
            number = float(text.replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            return text
        if not math.isfinite(number):
            return text
        return int(number) if kind == "integer" and number.is_integer() else number
    return text if kind == "string" else value


def _explain(error: jsonschema.ValidationError) -> Iterator[str]:
    def dotted(*last: str) -> str:
        return ".".join(str(key) for key in (*error.path, *last) if not isinstance(key, int))

    schema: Any = error.schema
    given: Any = error.instance
    if error.validator == "additionalProperties":
        known = list(schema["properties"])
        for key in given.keys() - known:
            near = difflib.get_close_matches(str(key).lower(), known, n=1)
            hint = f"Did you mean `{near[0]}`?" if near else f"Known here: {', '.join(known)}."
            yield f"`{dotted(str(key))}` is not a setting. {hint}"
    elif error.validator == "required":
        yield from (f"`{dotted(key)}` is missing." for key in schema["required"] - given.keys())
    elif error.validator == "pattern":
        yield f"`{dotted()}` is {given!r}. It must be {schema['description']}."
    else:
        yield f"`{dotted()}`: {error.message}."


def _conflicts(config: Config) -> Iterator[str]:
    """What a schema cannot say."""
    if letters := untypesettable(config["title"]):
        yield f"`title` holds {letters!r}, which the manuscript's fonts lack. Use Latin or Greek."
    pictures = [("deblurring", "image", config["deblurring"]["image"])]
    pictures += [("restoration", "images", image) for image in config["restoration"]["images"]]
    for block, key, image in pictures:
        try:
            check_picture(image, config[block]["size"])
        except StudyError as error:
            yield f"`{block}.{key}`: {error}"
    sigmas = config["funnel"]["scaling"]["sigmas"]
    if len({f"{sigma:g}" for sigma in sigmas}) < len(sigmas):
        yield "`funnel.scaling.sigmas` must differ within six digits, since they name files."
