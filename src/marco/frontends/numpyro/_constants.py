"""A model's arguments as `constant_data`, and back. An entry of a dict is called `NAME.KEY`."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from marco.frontends._description import Arrays, read_only
from marco.frontends.numpyro._calls import Call
from marco.frontends.numpyro._columns import as_array

CATEGORIES = ".categories"  # after a categorical's name: its labels, as text
MOST_ELEMENTS = 10**7  # in one argument. A larger one is not copied.
_NUMBERS = (np.ndarray, jax.Array, np.generic, int, float)


def constants_of(arguments: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A frame may hold much that the model does not use, so only its labels are kept."""
    found = {}

    def note(name: str, value: Any, in_frame: bool) -> Any:
        if _is_categorical(value):
            found[name + CATEGORIES] = read_only(_labels(value))
        if not in_frame and (array := _as_numbers(value)) is not None:
            found[name] = read_only(array.astype(np.float32) if array.dtype == "f2" else array)
        return value

    _mapped(note, arguments)
    return found


def recoded(arguments: Mapping[str, Any], stored: Arrays) -> dict[str, Any]:
    """With the codes that each categorical's labels had in the fit, and new labels after those."""

    def recode(name: str, value: Any, in_frame: bool) -> Any:
        if not _is_categorical(value) or name + CATEGORIES not in stored:
            return value
        old, new = [str(label) for label in stored[name + CATEGORIES]], _labels(value).tolist()
        if new[: len(old)] == old:
            return value
        order = old + [label for label in new if label not in set(old)]
        text = getattr(value, "cat", value).rename_categories(new)
        return getattr(text, "cat", text).set_categories(order)

    return _mapped(recode, arguments)


def restored(call: Call, stored: Arrays) -> Call:
    """A guess at the call that was fitted: this one, with what the result has in its place."""

    def restore(name: str, value: Any, in_frame: bool) -> Any:
        if name in stored and not in_frame:
            return stored[name] if stored[name].ndim else stored[name].item()
        return call.defaults.get(name, value) if _as_numbers(value) is not None else value

    known = {name: value for name, value in call.defaults.items() if name in stored}
    return call._replace(arguments=_mapped(restore, known | call.arguments), is_certain=False)


def continues(new: Arrays, old: Arrays) -> bool:
    """Whether the new arguments begin with the old ones. A whole number may be a length."""

    def begins(new: np.ndarray, old: np.ndarray) -> bool:
        if new.ndim != old.ndim or not old.ndim:
            return new.shape == old.shape and bool(
                new >= old if new.dtype.kind in "iu" else new == old
            )
        start = new[tuple(map(slice, old.shape))]
        return np.array_equal(start, old, equal_nan=old.dtype.kind == start.dtype.kind == "f")

    return all(begins(new[name], old[name]) for name in new.keys() & old.keys())


def _mapped(
    change: Callable[[str, Any, bool], Any], arguments: Mapping[str, Any]
) -> dict[str, Any]:
    """`change(name, value, whether it is a frame's column)` for each value, however it is held."""

    def visit(name: str, value: Any) -> Any:
        if type(value) is dict:
            return {key: visit(f"{name}.{key}".replace("/", "."), a) for key, a in value.items()}
        if type(value) is tuple:
            return tuple(visit(f"{name}.{place}", item) for place, item in enumerate(value))
        if not hasattr(value, "columns") or not hasattr(value, "items"):
            return change(name, value, False)
        for key, column in value.items():
            if (changed := change(f"{name}.{key}".replace("/", "."), column, True)) is not column:
                value = value.copy()
                value[key] = changed
        return value

    return {name: visit(name, value) for name, value in arguments.items()}


def _as_numbers(value: Any) -> np.ndarray | None:
    if not hasattr(value, "columns") and not hasattr(value, "data_vars"):
        with suppress(ValueError, TypeError):  # labels, or a random key
            if isinstance(array := as_array("", value), _NUMBERS):
                fits = np.size(array) <= MOST_ELEMENTS and np.asarray(array).dtype.kind in "biuf"
                return np.asarray(array) if fits else None
    return None


def _is_categorical(value: Any) -> bool:
    return hasattr(getattr(value, "dtype", None), "ordered")


def _labels(categorical: Any) -> np.ndarray:
    return np.array([str(label) for label in categorical.dtype.categories], str)
