"""Data as people hold it, turned into the NumPy arrays that JAX takes."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np


def as_array(name: str, value: Any) -> Any:
    """A column or a list of numbers as an array, and a categorical as its codes."""
    if isinstance(value, np.ndarray | jax.Array):
        return value
    if isinstance(value, list | range):
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            return value
        try:
            array = np.asarray(value)
        except ValueError:  # ragged
            return [as_array(name, item) for item in value]
        return array if array.dtype.kind in "biuf" else value
    if not hasattr(value, "to_numpy"):
        return value
    if hasattr(getattr(value, "dtype", None), "categories"):
        codes = np.asarray(getattr(value, "cat", getattr(value, "values", value)).codes, np.int64)
        if missing := np.count_nonzero(codes < 0):
            raise ValueError(
                f"`{name}` has no category in {missing:,} of its rows, whose code of -1 would mean "
                "the last group. Drop those rows, or give them a category of their own."
            )
        return codes
    array = np.asarray(value.to_numpy())
    if array.dtype != object:
        return array
    # pandas's nullable columns, and frames of mixed types, come as objects.
    array = np.where(np.asarray(value.isnull()), np.nan, array)
    found = np.array(array.tolist())
    if found.dtype.kind not in "biuf":
        raise ValueError(
            f"`{name}` holds labels such as {array.flat[0]!r}, and a model needs numbers. Pass "
            '`.astype("category")`, which gives each label a code from 0.'
        )
    return found


class Columns:
    """Stands for a data frame whose columns the model picks out."""

    def __init__(self, name: str, frame: Any) -> None:
        self._name, self._frame = name, frame

    def __getitem__(self, key: Any) -> Any:
        return as_array(f"{self._name}[{key!r}]", self._frame[key])

    def __getattr__(self, key: str) -> Any:
        return self[key] if key in self._frame else getattr(self._frame, key)

    def __len__(self) -> int:
        return len(self._frame)


def readings(arguments: Mapping[Any, Any]) -> Iterator[dict[Any, Any]]:
    """The arguments as arrays, with frames first as columns and then as matrices, where new."""
    met: set[str] = set()

    def convert(name: str, value: Any, matrices: bool) -> Any:
        if type(value) in (dict, tuple):
            pairs = value.items() if isinstance(value, dict) else enumerate(value)
            parts = {key: convert(f"{name}[{key!r}]", item, matrices) for key, item in pairs}
            return parts if isinstance(value, dict) else tuple(parts.values())
        if hasattr(value, "data_vars") or (hasattr(value, "columns") and not matrices):
            met.add("frame")
            return Columns(name, value)
        array = as_array(name, value)
        met.update(["column"] * (array is not value))
        return array

    first = {key: convert(str(key), value, False) for key, value in arguments.items()}
    if met:
        yield first
    if "frame" in met:
        yield {key: convert(str(key), value, True) for key, value in arguments.items()}
