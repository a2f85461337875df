"""What a solver offers. P is the conditional precision of x, as one flat vector, given y."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import jax
import numpy as np

if TYPE_CHECKING:
    from marco.solvers._perturbation import Perturbation

_NEGATIVE = -1e-7  # a curvature above this may be rounding error


class Factor(NamedTuple):
    """The one factorisation at a y. Each part is traced only if it is called."""

    log_determinant: Callable[[], jax.Array]  # of P
    log_peak: Callable[[], jax.Array]  # log p(x, y) at the conditional mean
    solve: Callable[[jax.Array], jax.Array]  # b -> P⁻¹b
    draw: Callable[[jax.Array], jax.Array]  # standard normals -> x. Zeros give the mean.
    workings: Callable[[jax.Array], Any]  # the same normals -> the arrays that `examine` reads
    state: Any = None  # the arrays that `restore` reads
    # The same normals -> how far below the peak that draw is, if not by half their sum of squares.
    fall: Callable[[jax.Array], jax.Array] | None = None


class Flaw(NamedTuple):
    kind: Literal["flat", "singular", "negative"]
    elements: list[int]  # of x, those most involved first
    curvature: float


def flaw_along(direction: np.ndarray, elements: np.ndarray, curvature: float) -> Flaw:
    """The direction is scaled so that P has ones on its diagonal."""
    order = np.argsort(-np.abs(direction), kind="stable")
    involved = elements[order[np.abs(direction[order]) > 1e-3 * np.abs(direction).max()]]
    return Flaw("negative" if curvature < _NEGATIVE else "singular", list(involved), curvature)


class Examination(Protocol):
    """A factorisation, judged in NumPy."""

    finite: bool  # whether the numbers that went in are
    loss: float  # the error that P's condition adds to the log density, beyond the rows' own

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
    # (state, y's leaves) -> the factor again
    restore: Callable[..., Factor] | None = None
    # For each normal, an element of x that it moves, or -1. It moves none independent of that.
    pivots: np.ndarray | None = None
    # JAX can then differentiate a factor by the argument of `solve` or `draw`, and not by y.
    outside_jax: bool = False
    # (state, y's leaves) -> a number with the log marginal's gradient by y, or with NaN for that
    # where it would be inaccurate. Only a solver outside JAX needs it.
    tangent: Callable[..., jax.Array] | None = None
    perturbation: Callable[[], "Perturbation"] | None = None


class Plan(NamedTuple):
    """A solver's offer, made before it allocates anything."""

    cost: float  # predicted operations at one y
    build: Callable[[], Solver]
