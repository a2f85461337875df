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
    """Turn a NumPyro model and its data into a `Model`, for `marco.sample`.

    Any model whose latent sites are continuous will do. Print the `Model` to see which sites are
    integrated out, and by which route. The results have every latent and deterministic site by
    name, on its own scale.

    Args:
        model: A NumPyro model.
        *args: Passed to the model. If it cannot use pandas's or xarray's columns or lists as they
            are, it gets them as arrays, and a categorical as its codes.
        marginalize: The names of the sites to integrate out. By default MarCo chooses them, and
            runs NUTS on the whole model if that is cheaper.
        **kwargs: Passed to the model, as `args` are.

    Raises:
        ValueError: If the data are not valid, an index is out of range, a latent site is discrete,
            the density is random or improper, or no route takes the sites in `marginalize`.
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
