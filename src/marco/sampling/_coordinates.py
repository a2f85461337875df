"""The names of the result's axes and the labels along them, settled before sampling."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from marco.core._arguments import listed
from marco.core._model import Model
from marco.core._variables import BY_GROUPS, EXTRA_GROUPS, Layout, in_group
from marco.core._warnings import warn

_LEAD = ("chain", "draw")


class Coordinates(NamedTuple):
    # Of each variable, after chain and draw. `GROUP:NAME` holds for one group of the result alone.
    dims: dict[str, tuple[str, ...]]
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
    variables = in_group("posterior", layout.y_variables | layout.x_variables)
    for group in EXTRA_GROUPS:
        if group != "log_likelihood" or BY_GROUPS not in layout.groups:
            variables |= in_group(group, layout.x_variables)
    variables |= observations.data if observations else {}
    constants = model._labels.constants
    # Without x, `dims` may well name variables that this run leaves out.
    if (unknown := given.keys() - {*variables, *constants}) and "posterior" in layout.groups:
        raise ValueError(f"`dims` names {listed(unknown)}. The variables are {listed(variables)}.")
    labels_a_plate = any(axis in coords for axes in own.dims.values() for axis in axes)
    defaults = own.dims if by_plates or own.by_default or labels_a_plate else {}

    lengths: dict[str, int] = {}
    found = named_axes(variables, given, defaults, lengths)
    # An argument may have the name of a site, and another shape.
    theirs = [{n: a for n, a in one.items() if n not in variables} for one in (given, defaults)]
    for name, axes in named_axes(constants, theirs[0], theirs[1], lengths).items():
        found[f"constant_data:{name}"] = axes
    labels = {**own.coords, **coords}
    if observations and BY_GROUPS in layout.groups:
        groups = observations.groups()
        site, place = groups.axis
        shown: Any = found.get(site) or defaults.get(site, ())
        # The result may show the site's axes in another order.
        fitting = (
            a for a in (*shown[place:], *shown) if lengths.get(a, groups.length) == groups.length
        )
        axis = next(fitting, None) or ""
        is_whole = axis and len(groups.places) == groups.length
        found[f"log_likelihood:{groups.name}"] = (name := axis if is_whole else "observed_group",)
        lengths.setdefault(name, len(groups.places))
        if not is_whole:
            known = _as_index(labels.get(axis, ()))
            labels[name] = known[groups.places] if len(known) == groups.length else groups.places

    chosen = {axis: _as_index(values) for axis, values in labels.items() if axis in lengths}
    for axis, values in chosen.items():
        if values.shape != (lengths[axis],):
            raise ValueError(
                f"`coords` gives {axis!r} {values.size} labels, but that axis has length "
                f"{lengths[axis]}. Give one label for each place, such as a column's categories."
            )
        is_own = axis in own.coords and axis not in coords
        if is_own and values.dtype.kind == "U" and values.tolist() != list(own.coords[axis]):
            warn(
                f"netCDF cannot store the labels of {axis!r}, so the result has them as text. "
                "`pm.sample_posterior_predictive` would take them for new ones, and draw their "
                "variables from the prior. For that, give the model text labels itself."
            )
    return Coordinates(found, chosen)


def named_axes(
    variables: Mapping[str, Any], given: Mapping, defaults: Mapping, lengths: dict[str, int]
) -> dict[str, tuple[str, ...]]:
    """Each variable's axes, which are added to `lengths`."""
    found = {}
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
                raise ValueError(f"`dims` cannot name an axis of {name!r} as {axis!r}: {fault}.")
            axes[i] = f"{name}_dim_{i}" if fault or axis is None else axis
            lengths.setdefault(axes[i], length)
        found[name] = tuple(axes)
    return found


def _as_index(labels: Any) -> np.ndarray:
    """netCDF stores numbers, text and times with no zone. Any other label becomes its text."""
    import pandas

    items = list(labels) if np.iterable(labels) and not isinstance(labels, str) else [labels]
    if hasattr(labels, "dtype") or not any(isinstance(item, tuple) for item in items):
        array = np.asarray(labels if hasattr(labels, "dtype") else items)
        if array.dtype.kind in "biufmMSU" or array.ndim != 1:
            return array
        index = pandas.Index(items, tupleize_cols=False)
        if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM":
            return index.to_numpy()
    return np.array([_text(item) for item in items], str)


def _text(label: Any) -> str:
    return f"({', '.join(map(_text, label))})" if isinstance(label, tuple) else str(label)
