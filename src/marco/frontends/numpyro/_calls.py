"""A model with its arguments, which it may need in another form than they were given in."""

import inspect
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from marco.frontends.numpyro._columns import readings

Result = TypeVar("Result")


class Call(NamedTuple):
    model: Callable[..., Any]
    places: list[str]  # what to call the arguments that are passed by position
    arguments: dict[str, Any]
    defaults: dict[str, Any]
    is_certain: bool = True  # or else the arguments are a guess

    @classmethod
    def of(cls, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> "Call":
        try:
            found = list(inspect.signature(model).parameters.values())
        except ValueError:
            found = []
        places = [p.name for p in found if p.kind is p.POSITIONAL_OR_KEYWORD][: len(args)]
        places += [f"args[{i}]" for i in range(len(places), len(args))]
        defaults = {p.name: p.default for p in found if p.default is not p.empty}
        return cls(model, places, dict(zip(places, args, strict=True)) | kwargs, defaults)

    def attempt(self, read: Callable[[Callable[[], Any], dict[str, Any]], Result]) -> Result:
        """`read(the bound model, its arguments)`, for the first form of them that works.

        The arguments as given come first, since a model may be written for pandas or for lists.
        """
        failures = []
        for arguments in itertools.chain([self.arguments], readings(self.arguments)):
            keywords = {name: a for name, a in arguments.items() if name not in self.places}
            bound = partial(self.model, *(arguments[place] for place in self.places), **keywords)
            try:
                return read(bound, self.defaults | arguments)
            except Exception as error:  # the user's code may raise anything on a type it cannot use
                failures.append(error)
        # A model that asks for `.values` fails on arrays, but that is not what went wrong first.
        telling = [error for error in failures[1:2] if not isinstance(error, AttributeError)]
        failure = (telling or failures)[0]
        if isinstance(failure, TypeError | IndexError) and _reads_columns(self.model):
            failure.add_note("Pass each column to the model as an argument, or as `.to_numpy()`.")
        raise failure


def _reads_columns(model: Callable[..., Any]) -> bool:
    """Whether it takes any from the scopes around it, where we cannot convert them."""
    scopes = inspect.getclosurevars(model)[:2] if inspect.isfunction(model) else ()
    return any(hasattr(value, "to_numpy") for scope in scopes for value in scope.values())
