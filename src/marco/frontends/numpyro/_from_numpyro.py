"""The front end for a NumPyro model."""

import importlib.util
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from marco.core._model import Model
from marco.frontends._derive import derive_model
from marco.frontends._description import LIBRARY_LOCK
from marco.frontends._selection import check_sites, requested
from marco.frontends._traced import Traced
from marco.frontends.numpyro._calls import Call
from marco.frontends.numpyro._constants import constants_of
from marco.runtime._recipe import Recipe
from marco.runtime._runtime import working


def from_numpyro(
    model: Callable[..., Any],
    /,
    *args: Any,
    marginalize: Iterable[str] | None = None,
    **kwargs: Any,
) -> Model:
    """Derive the exact marginal and conditional of a NumPyro model.

    The marginalised sites become x, and the other latent sites become y, unconstrained. The
    results of `marco.sample` have every latent and deterministic site by name, on its own scale.

    Args:
        model: A NumPyro model.
        *args: Passed to the model. If it cannot use pandas's or xarray's columns or lists as they
            are, it gets them as arrays, and a categorical as its codes.
        marginalize: The names of latent sites that are jointly Gaussian given all the others. By
            default MarCo takes all that it can, the largest first. Print the result to see which.
        **kwargs: Passed to the model, as `args` are.

    Raises:
        ValueError: If the model cannot be proved Gaussian in those sites, their conditional is
            improper, a latent site is discrete, an index is out of range, broadcasting repeats
            the data, or x is too large for every solver.
        ImportError: If NumPyro is not installed.
    """
    require_numpyro("from_numpyro")
    if not callable(model):
        raise TypeError(f"`model` is a {type(model).__name__}. Pass the model's function.")
    names = requested(marginalize)
    recipe = Recipe(partial(from_numpyro, model, *args, marginalize=names, **kwargs))
    with LIBRARY_LOCK, working():
        traced = trace_model(model, args, kwargs, names)
        return recipe.attached(derive_model(traced, names), traced.all_data())


def require_numpyro(function: str) -> None:
    if importlib.util.find_spec("numpyro") is None:
        raise ImportError(
            f"`{function}` needs NumPyro. Install it with `pip install 'marco-mcmc[numpyro]'`."
        )


def trace_model(
    model: Callable[..., Any], args: tuple, kwargs: dict[str, Any], names: list[str] | None
) -> Traced:
    from marco.frontends.numpyro._sites import describe

    call = Call.of(model, args, kwargs)
    constants = constants_of(call.defaults | call.arguments)

    def read(bound: Callable[[], Any], arguments: dict[str, Any]) -> Traced:
        description = describe(bound)._replace(arguments=arguments, constants=constants)
        check_sites(description, names)
        return Traced(description)

    return call.attempt(read)
