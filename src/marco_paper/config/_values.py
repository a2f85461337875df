"""A setting as people type it, made into what the schema asks for, or refused in plain words."""

import difflib
import math
import os
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import jsonschema

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_BOOLEANS |= {"1": True, "0": False}
_NOTHING = ("", "~", "null", "Null", "NULL", "None")
_VARIABLE = re.compile(r"\$(?:\$|([A-Za-z_]\w*)|\{(\w+)\})", re.ASCII)
_KINDS = {
    "integer": "a whole number, such as 200",
    "number": "a number, with a point for its decimals, such as 0.01",
    "boolean": "true or false",
    "string": "one piece of text",
    "array": "a list, such as [1, 2]",
    "object": "a block of `key: value` lines",
}
_LIMITS = {
    "minimum": "at least",
    "maximum": "at most",
    "exclusiveMinimum": "above",
    "exclusiveMaximum": "below",
}


class _Unclear:
    """Stands for a value that has no plain meaning. No schema takes it."""

    def __init__(self, problem: str) -> None:
        self.problem = problem


class Guessed(NamedTuple):
    """A value that Snakemake has typed by its look, so that 2026_12_24 became a number."""

    value: Any
    text: str


def with_text(value: Any, text: Any) -> Any:
    """`value`, with each guess in it beside what was written. `text` has the same layout."""
    if isinstance(value, Mapping) and isinstance(text, Mapping):
        return {key: with_text(item, text.get(str(key))) for key, item in value.items()}
    if isinstance(value, list) and isinstance(text, list) and len(value) == len(text):
        return list(map(with_text, value, text))
    is_guess = value is not None and not isinstance(value, str | list | Mapping)
    return Guessed(value, text) if is_guess and isinstance(text, str) else value


def is_nothing(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip() in _NOTHING)


def typed(value: Any, schema: Mapping[str, Any]) -> Any:
    """`value` as the type that the schema asks for, or unchanged for validation to refuse."""
    kind = schema.get("type")
    if isinstance(value, Guessed):
        value = value.text if schema.get("items", schema).get("type") == "string" else value.value
    if schema.get("default") == {} and is_nothing(value):  # all its lines commented out
        value = {}
    if isinstance(value, Mapping):
        known = schema.get("properties", {})
        defaults = {key: part["default"] for key, part in known.items() if "default" in part}
        found = {key: typed(item, known.get(key, {})) for key, item in value.items()}
        missing = (key for key in defaults if key not in found)
        return found | {key: typed(defaults[key], known[key]) for key in missing}
    if isinstance(value, list):
        if len(value) == 1 and kind in ("integer", "number"):
            return typed(value[0], schema)
        return [typed(item, schema.get("items", {})) for item in value]
    if kind is None:
        return value
    if is_nothing(value):
        return _Unclear(f"is empty. Set it to {schema.get('title', _KINDS.get(str(kind)))}.")
    text = str(value)
    if kind == "array":
        return _list(text, schema)
    if kind == "boolean":
        return _BOOLEANS.get(text.strip().lower(), value)
    if kind in ("integer", "number"):
        return _number(text, whole=kind == "integer")
    if choices := schema.get("enum"):
        return {str(choice).lower(): choice for choice in choices}.get(text.strip().lower(), text)
    if schema.get("format") == "path":
        return _expanded(text)
    return text if kind == "string" else value


def _list(text: str, schema: Mapping[str, Any]) -> Any:
    items = schema.get("items", {})
    gap = r"\s*,\s*" if items.get("type") == "string" else r"[\s,]+"
    words = [text] if os.path.exists(text) else re.split(gap, text.strip(" ,"))  # noqa: PTH110
    values = typed(words, schema)
    if items.get("minimum") == 0 and len(values) == 1 and isinstance(values[0], int) and values[0]:
        return _Unclear(
            f"is {text}, which could be a count. Write [{text}] for that one, or list them all, "
            "as in [0, 1, 2]."
        )
    return values


def _number(text: str, whole: bool) -> Any:
    digits = text.replace("\N{MINUS SIGN}", "-")
    if whole and re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", digits):
        digits = digits.replace(",", "")
    try:
        number = float(digits)
    except ValueError:
        return text
    if not math.isfinite(number):
        return text
    return int(number) if whole and number.is_integer() else number


def _expanded(text: str) -> Any:
    names = [plain or braced for plain, braced in _VARIABLE.findall(text)]
    if unset := [name for name in names if name and not os.environ.get(name)]:
        return _Unclear(
            f"is {text!r}, but ${unset[0]} is not set. Export it, or write the path in full. "
            "A dollar sign itself is $$."
        )
    return _VARIABLE.sub(lambda m: os.environ[m[1] or m[2]] if m[1] or m[2] else "$", text)


def explain(error: "jsonschema.ValidationError") -> Iterator[str]:
    def dotted(*last: str) -> str:
        return ".".join(str(key) for key in (*error.path, *last) if not isinstance(key, int))

    schema: Any = error.schema
    given: Any = error.instance
    rule, limit = str(error.validator), error.validator_value
    verb = "holds" if error.path and isinstance(error.path[-1], int) else "is"
    start = f"`{dotted()}` {verb} {given!r}. It must"
    if isinstance(given, _Unclear):
        yield f"`{dotted()}` {given.problem}"
    elif rule == "additionalProperties":
        known = list(schema["properties"])
        for key in given.keys() - known:
            near = difflib.get_close_matches(str(key).lower(), known, n=1)
            hint = f"Did you mean `{near[0]}`?" if near else f"Known here: {', '.join(known)}."
            yield f"`{dotted(str(key))}` is not a setting. {hint}"
    elif rule == "required":
        for key in schema["required"] - given.keys():
            yield f"`{dotted(key)}` is missing. Add it to config.yaml."
    elif rule == "pattern":
        yield f"{start} be {schema.get('description', f'of the form {limit}')}."
    elif rule == "type" and str(limit) in _KINDS:
        yield f"{start} be {_KINDS[str(limit)]}."
    elif rule in _LIMITS:
        yield f"{start} be {_LIMITS[rule]} {limit}."
    elif rule == "enum":
        yield f"{start} be one of {', '.join(map(str, schema['enum']))}."
    elif rule == "uniqueItems":
        yield f"{start} hold each value once."
    elif rule == "minItems":
        yield f"{start} hold at least {limit}."
    else:
        yield f"`{dotted()}`: {error.message}."
