"""ArviZ's container. The one place that knows both of ArviZ's interfaces."""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from marco.sampling._coordinates import Coordinates


def to_arviz(groups: dict[str, dict[str, Any]], axes_of: Coordinates, attrs: dict[str, Any]) -> Any:
    """An `InferenceData` under ArviZ 0.x and a `DataTree` under 1.x. No array is copied."""
    container = load_arviz()
    import xarray

    def spelt(name: str) -> str:
        # A tree reads a slash as a path, and NumPyro's `scope` puts one in site names.
        return name.replace("/", ".") if container is None else name

    def dataset(group: str, variables: dict[str, np.ndarray]) -> xarray.Dataset:
        lead = () if group.endswith("_data") else ("chain", "draw")
        data, coords = {}, {}
        for name, values in variables.items():
            own = axes_of.dims.get(f"{group}:{name}", axes_of.dims.get(name, ()))
            axes = lead + own[: values.ndim - len(lead)]
            data[spelt(name)] = (tuple(map(spelt, axes)), values)
            for axis, length in zip(axes, values.shape, strict=True):
                coords[spelt(axis)] = axes_of.coords.get(axis, np.arange(length))
        return xarray.Dataset(data, coords, attrs)

    datasets = {group: dataset(group, variables) for group, variables in groups.items()}
    return xarray.DataTree.from_dict(datasets) if container is None else container(**datasets)


def variables_of(result: Any, group: str) -> Mapping[str, Any]:
    """xarray's arrays, by the sites' names. A group that the result lacks has none."""
    return _BySite(getattr(getattr(result, group, None), "data_vars", {}))


class _BySite(dict):
    def __contains__(self, name: Any) -> bool:
        return super().__contains__(name) or super().__contains__(name.replace("/", "."))

    def __missing__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return self[name.replace("/", ".")]


@cache
def load_arviz() -> Any:
    """`InferenceData`, or None under ArviZ 1. Slow, and `diagnose` does without it."""
    from importlib.metadata import version

    import xarray  # noqa: F401

    if not version("arviz").startswith("0."):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # its daily notice of version 1
        try:
            import arviz
        except FileNotFoundError:  # parallel jobs race to record that the notice was given
            import arviz
        except AttributeError as error:
            raise ImportError(
                f"ArviZ fails to import ({error}). On Python 3.11 the arviz-plots that Bambi "
                "brings does that under matplotlib 3.11: `pip install 'matplotlib<3.11'`."
            ) from error
    return arviz.InferenceData
