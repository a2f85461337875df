"""The names of the result's axes and the labels along them, settled before sampling."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from marco.core._arguments import listed
from marco.core._model import Model
from marco.core._variables import EXTRA_GROUPS, Layout, in_group

_LEAD = ("chain", "draw")


class Coordinates(NamedTuple):
    dims: dict[str, tuple[str, ...]]  # of each variable, after chain and draw
    coords: dict[str, Any]


def coordinates(model: Model, layout: Layout, dims: Any, coords: Any) -> Coordinates:
    own, observations = model._labels.axes, model._labels.observations
    by_plates = isinstance(dims, str) and dims == "plates"
    if not (dims is None or by_plates or isinstance(dims, Mapping)):
        raise ValueError(
            f'`dims` is {dims!r}. Pass "plates", or a dict such as {{"a": ["group"]}}.'
        )
    if not (coords is None or isinstance(coords, Mapping)):
        raise TypeError(f'`coords` is {coords!r}. Pass a dict such as {{"group": ["a", "b"]}}.')
    given, coords = {} if by_plates else dict(dims or {}), dict(coords or {})
    variables: dict[str, Any] = {}
    for group in ("posterior", *EXTRA_GROUPS):
        variables |= in_group(group, layout.y_variables | layout.x_variables)
    variables |= observations.data if observations else {}
    # Without x, `dims` may well name variables that this run leaves out.
    if (unknown := given.keys() - variables.keys()) and "posterior" in layout.groups:
        raise ValueError(f"`dims` names {listed(unknown)}. The variables are {listed(variables)}.")
    labels_a_plate = any(axis in coords for axes in own.dims.values() for axis in axes)
    defaults = own.dims if by_plates or own.by_default or labels_a_plate else {}

    found: dict[str, tuple[str, ...]] = {}
    lengths: dict[str, int] = {}
    for name in sorted(variables, key=lambda name: name not in given):
        shape, axes = variables[name].shape, given.get(name, defaults.get(name, ()))
        axes = [axes] if isinstance(axes, str) else list(axes)
        if len(axes) > len(shape):
            raise ValueError(f"`dims` gives {name!r} the axes {axes}, but its shape is {shape}.")
        axes += [None] * (len(shape) - len(axes))
        for i, (axis, length) in enumerate(zip(axes, shape, strict=True)):
            if axis in (*_LEAD, *variables, *axes[:i]):
                fault = "that name is taken"
            elif axis is not None and lengths.setdefault(axis, length) != length:
                fault = f"it has length {length} there, and {lengths[axis]} elsewhere"
            else:
                fault = ""
            if fault and name in given and axis is not None:
                raise ValueError(f"`dims` cannot call an axis of {name!r} {axis!r}: {fault}.")
            axes[i] = f"{name}_dim_{i}" if fault or axis is None else axis
            lengths.setdefault(axes[i], length)
        found[name] = tuple(axes)

    chosen = {axis: _as_index(values) for axis, values in {**own.coords, **coords}.items()}
    chosen = {axis: values for axis, values in chosen.items() if axis in lengths}
    for axis, values in chosen.items():
        if values.shape != (lengths[axis],):
            raise ValueError(
                f"`coords` gives {axis!r} {values.size} labels, but that axis has length "
                f"{lengths[axis]}. Give one label for each place, such as a column's categories."
            )
    return Coordinates(found, chosen)


def _as_index(labels: Any) -> np.ndarray:
    """Strings stay strings, and a tuple stays one label."""
    items = list(labels) if np.iterable(labels) and not isinstance(labels, str) else [labels]
    if hasattr(labels, "dtype") or not any(isinstance(item, tuple) for item in items):
        return np.asarray(labels if hasattr(labels, "dtype") else items)
    return np.fromiter(items, object, len(items))
