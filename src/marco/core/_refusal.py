"""Why a route does not take a model. Nothing else may be caught in order to try another way."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

Result = TypeVar("Result")
Kind = Literal["another route", "not Gaussian", "no link", "no rows", "too large", "improper"]


class Refusal(NamedTuple):
    """The model is valid, but beyond this route. Bad data and bugs are ordinary exceptions."""

    kind: Kind
    site: str  # what the term at fault is called, or nothing if no one term is
    reason: str
    cure: str = ""  # for the user, if no route takes the model

    def __str__(self) -> str:
        return f"{self.reason} {self.cure}".rstrip()


class RefusalError(ValueError):
    """Carries a refusal up to the route's entry, and to the user if no other route is left."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal)
        self.refusal = refusal


def or_refusal(attempt: Callable[[], Result]) -> Result | Refusal:
    try:
        return attempt()
    except RefusalError as error:
        return error.refusal
