"""ArviZ's container. The one place that knows both of ArviZ's interfaces."""

import warnings
from importlib.metadata import version
from typing import Any

import numpy as np


def to_arviz(
    posterior: dict[str, np.ndarray], stats: dict[str, np.ndarray], attrs: dict[str, Any]
) -> Any:
    """An `InferenceData` under ArviZ 0.x and a `DataTree` under 1.x. No array is copied."""
    import xarray  # slow to import, and `diagnose` does without it

    def dataset(variables: dict[str, np.ndarray]) -> xarray.Dataset:
        axes = {
            name: ("chain", "draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 2)))
            for name, values in variables.items()
        }
        coords = {
            axis: np.arange(length)
            for name, values in variables.items()
            for axis, length in zip(axes[name], values.shape, strict=True)
        }
        data = {name: (axes[name], values) for name, values in variables.items()}
        return xarray.Dataset(data, coords, attrs)

    if version("arviz").startswith("0."):
        return _old_arviz().InferenceData(posterior=dataset(posterior), sample_stats=dataset(stats))
    # A tree reads a slash as a path, and NumPyro's `scope` puts one in site names.
    posterior = {name.replace("/", "."): values for name, values in posterior.items()}
    groups = {"posterior": dataset(posterior), "sample_stats": dataset(stats)}
    return xarray.DataTree.from_dict(groups)


def _old_arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # its daily notice of version 1
        try:
            import arviz
        except FileNotFoundError:  # parallel jobs race to record that the notice was given
            import arviz
    return arviz
