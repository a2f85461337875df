"""What a solver offers. P is the conditional precision of x, as one flat vector, given y."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import jax
import numpy as np


class Factor(NamedTuple):
    """The one factorisation at a y. Each part is traced only if it is called."""

    log_determinant: Callable[[], jax.Array]  # of P
    log_peak: Callable[[], jax.Array]  # log p(x, y) at the conditional mean
    solve: Callable[[jax.Array], jax.Array]  # b -> P⁻¹b
    draw: Callable[[jax.Array], jax.Array]  # standard normals -> x. Zeros give the mean.
    workings: Callable[[jax.Array], Any]  # the same normals -> the arrays that `examine` reads


class Flaw(NamedTuple):
    kind: Literal["flat", "singular", "negative"]
    elements: list[int]  # of x, those most involved first
    curvature: float


class Examination(Protocol):
    """A factorisation, judged in NumPy."""

    finite: bool  # whether the numbers that went in are

    @property
    def health(self) -> float:
        """The smallest pivot beside its scale: 1 for independent x, and 0 if any failed."""

    @property
    def flaw(self) -> Flaw | None:
        """Why P is not positive definite, if it is not."""

    @property
    def representable(self) -> bool:
        """Whether every scale is far from underflow."""

    @property
    def rounding(self) -> float:
        """The most that rounding could move the log density at the draw."""


class Solver(NamedTuple):
    name: str
    structure: str  # what it found, in words for the user
    live: np.ndarray  # for each normal that `draw` takes, whether it is used
    work: float  # roughly the operations in one factorisation
    factorise: Callable[..., Factor]  # from y's leaves
    examine: Callable[[Any], Examination]


class Plan(NamedTuple):
    """A solver's offer, made before it allocates anything."""

    cost: float  # predicted operations at one y
    build: Callable[[], Solver]
