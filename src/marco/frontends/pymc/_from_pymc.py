"""The front ends for a PyMC model and a Bambi model."""

import importlib.util
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from marco.core._model import Model
from marco.frontends._derive import derive_model
from marco.frontends._description import LIBRARY_LOCK, Description
from marco.frontends._selection import check_sites, requested
from marco.frontends._traced import Traced
from marco.runtime._recipe import Recipe
from marco.runtime._runtime import working


def from_pymc(model: Any, marginalize: Iterable[Any] | None = None) -> Model:
    """Turn a PyMC model, with its data as they are now, into a `Model` for `marco.sample`.

    The results of `marco.sample` have every free variable and deterministic by name, with the
    model's dims and coords. `log_marginal` takes a dict of transformed values, under the free
    variables' own names.

    Args:
        model: A `pymc.Model`.
        marginalize: The free variables to integrate out, or their names. By default MarCo chooses.

    Raises:
        ValueError: As `from_numpyro` does, and if PyTensor cannot turn the model into JAX.
        ImportError: If PyMC is not installed.
    """
    _require("from_pymc", "pymc")
    from marco.frontends.pymc._bambi import warn_if_centred

    return _derive(model, requested(marginalize), partial(warn_if_centred, model))


def from_bambi(model: Any, marginalize: Iterable[str] | None = None) -> Model:
    """Turn a Bambi model, built or not, into a `Model` for `marco.sample`.

    The results of `marco.sample` have the variables, axes and uncentred intercept that
    `model.fit()` gives, so Bambi's `predict`, `interpret` and `compute_log_likelihood` take them.

    Args:
        model: A `bambi.Model`.
        marginalize: The terms to integrate out, such as "1|subject". By default MarCo chooses.

    Raises:
        ValueError: As `from_pymc` does, and if a count is not a whole number.
        ImportError: If Bambi is not installed.
    """
    _require("from_bambi", "bambi")
    from marco.frontends.pymc._bambi import conventions_of

    with LIBRARY_LOCK:
        conventions = conventions_of(model)
    names = requested(marginalize)
    return _derive(model.backend.model, names and conventions.sites(names), conventions.apply)


def _require(function: str, package: str) -> None:
    if importlib.util.find_spec(package) is None:
        name = {"pymc": "PyMC", "bambi": "Bambi"}[package]
        raise ImportError(
            f"`{function}` needs {name}. Install it with `pip install 'marco-mcmc[{package}]'`."
        )


def _derive(
    model: Any, names: list[str] | None, adapt: Callable[[Description], Description]
) -> Model:
    from marco.frontends.pymc._sites import describe

    with LIBRARY_LOCK, working():
        description = adapt(describe(model))
        check_sites(description, names)
        recipe, traced = Recipe(partial(_derive, model, names, adapt)), Traced(description)
        data = [*description.constants.values(), *(n.value for n in traced.observed.values())]
        return recipe.attached(derive_model(traced, names), data)
