"""The front end for a NumPyro model."""

import importlib.util
import inspect
import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from marco.core._model import Model
from marco.frontends._derive import derive_model
from marco.frontends._description import LIBRARY_LOCK
from marco.frontends._selection import check_sites, requested
from marco.frontends._traced import Traced
from marco.frontends.numpyro._columns import readings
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
    if importlib.util.find_spec("numpyro") is None:
        raise ImportError(
            "`from_numpyro` needs NumPyro. Install it with `pip install 'marco-mcmc[numpyro]'`."
        )
    if not callable(model):
        raise TypeError(f"`model` is a {type(model).__name__}. Pass the model's function.")
    names = requested(marginalize)
    with LIBRARY_LOCK, working():
        return derive_model(trace_model(model, args, kwargs, names), names)


def trace_model(
    model: Callable[..., Any], args: tuple, kwargs: dict[str, Any], names: list[str] | None
) -> Traced:
    """The arguments as given come first, since a model may be written for pandas or for lists."""
    from marco.frontends.numpyro._sites import describe

    places, defaults = _parameters(model, len(args))
    given, failures = dict(zip(places, args, strict=True)) | kwargs, []
    for arguments in itertools.chain([given], readings(given)):
        keywords = {name: arguments[name] for name in kwargs}
        bound = partial(model, *(arguments[place] for place in places), **keywords)
        try:
            description = describe(bound)._replace(arguments=defaults | arguments)
            check_sites(description, names)
            return Traced(description)
        except Exception as error:  # the user's code may raise anything on a type it cannot use
            failures.append(error)
    # A model that asks for `.values` fails on arrays, but that is not what went wrong first.
    telling = [error for error in failures[1:2] if not isinstance(error, AttributeError)]
    failure = (telling or failures)[0]
    if isinstance(failure, TypeError | IndexError) and _reads_columns(model):
        failure.add_note("Pass each column to the model as an argument, or as `.to_numpy()`.")
    raise failure


def _reads_columns(model: Callable[..., Any]) -> bool:
    """Whether it takes any from the scopes around it, where we cannot convert them."""
    scopes = inspect.getclosurevars(model)[:2] if inspect.isfunction(model) else ()
    return any(hasattr(value, "to_numpy") for scope in scopes for value in scope.values())


def _parameters(model: Callable[..., Any], count: int) -> tuple[list[str], dict[str, Any]]:
    """What to call the first `count` arguments, and the defaults."""
    try:
        found = list(inspect.signature(model).parameters.values())
    except ValueError:
        found = []
    names = [p.name for p in found if p.kind is p.POSITIONAL_OR_KEYWORD][:count]
    defaults = {p.name: p.default for p in found if p.default is not p.empty}
    return names + [f"args[{i}]" for i in range(len(names), count)], defaults
