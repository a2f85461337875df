"""What the samplers need to know about a posterior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from marco.core._arguments import check_functions

PyTree = Any


@dataclass(frozen=True)
class Lacking:
    """Stands for a function that a model's route cannot offer, and says why when it is called."""

    reason: str

    def __call__(self, *arguments: Any) -> NoReturn:
        raise ValueError(self.reason)


class Readout(NamedTuple):
    """How a derived model's draws reach the user. Both maps act on one draw and are traced."""

    # y -> named variables. They stand in the result in place of y.
    marginal: Callable[[PyTree], dict[str, jax.Array]] | None = None
    # (x, y) -> named variables. They stand in the result in place of x.
    conditional: Callable[[PyTree, PyTree], dict[str, jax.Array]] | None = None
    # Gets every kept y as NumPy arrays [draw, ...], and raises if the derivation fails there.
    verify: Callable[[PyTree], None] | None = None


class Axes(NamedTuple):
    """The model's own names for its variables' axes, and their labels."""

    dims: Mapping[str, tuple[str | None, ...]] = {}
    coords: Mapping[str, Any] = {}
    by_default: bool = False


class Observations(NamedTuple):
    """The observed sites. The two maps act on one draw and are traced."""

    data: Mapping[str, np.ndarray]
    log_likelihood: Callable[[PyTree, PyTree], dict[str, jax.Array]]  # (x, y)
    predict: Callable[[jax.Array, PyTree, PyTree], dict[str, jax.Array]]  # (key, x, y)


class Factored(NamedTuple):
    """A costly marginal, whose factorisation at a y serves the conditional too. Both are traced."""

    factorise: Callable[[PyTree], tuple[jax.Array, PyTree]]  # y -> (log marginal, state)
    draw: Callable[[jax.Array, PyTree, PyTree], PyTree]  # (key, y, state) -> x


class OnHost(NamedTuple):
    """A marginal that its route has compiled already."""

    values: Callable[[Any], Any]  # NumPy's rows of flat y -> the log marginal at each
    costly: bool  # whether a fit should be sparing with them


class Origin(NamedTuple):
    """What a front end and a route know of a model. The defaults are a hand-written one's."""

    summary: str = ""
    attrs: Mapping[str, str | int] = {}  # for the result
    axes: Axes = Axes()
    observations: Observations | None = None
    # The variables with a flat prior, or None if any might have one.
    flat: tuple[str, ...] | None = None
    improper: tuple[str, ...] = ()  # those of them to which no factor can give a prior either
    unnormalised: str = "its density was written by hand"  # why a constant might be missing
    # (job, method) -> run: the route's own way to be sampled, in place of the usual methods
    sampler: Callable[[Any, str], Any] | None = None
    x_like: PyTree = None  # x's shapes, for such a route
    # The functions as they were derived, which `dataclasses.replace` may have changed since.
    log_marginal: Callable[..., Any] | None = None
    sample_conditional: Callable[..., Any] | None = None
    init: Callable[..., Any] | None = None
    start: Callable[[np.random.Generator], PyTree] | None = None  # `init`, with nothing to compile
    # (some variables on their own scale, y) -> that y, with those put in
    unconstrain: Callable[[dict[str, Any], PyTree], PyTree] | None = None
    by_differences: bool = False  # differences are accurate, and cheaper than compiling a gradient
    factored: Factored | None = None
    on_host: OnHost | None = None


class TooCoarseError(Exception):
    """Raised by `verify` where the draws show a marginal to be too rough. `model` does better."""

    def __init__(self, model: "Model") -> None:
        self.model = model


class Programs(dict):
    """What has been compiled for a model. A copy or a pickle starts empty."""

    def __reduce__(self) -> tuple:
        return Programs, ()


@dataclass(frozen=True)
class Model:
    """A posterior p(x, y) = p(x | y) p(y) whose conditional can be drawn exactly.

    x and y are pytrees of arrays or scalars. y is continuous; x need not be. JAX must be able to
    trace every function.

    Attributes:
        log_marginal: y -> log p(y), up to a constant.
        sample_conditional: (key, y) -> one exact draw of x.
        init: key -> a starting y. Spread the starts out, so that R-hat can see a stuck chain.
        log_joint: (x, y) -> log p(x, y), up to a constant. Only `method="joint"` needs it.
        log_surrogate: y -> a cheap guess at `log_marginal`, for delayed acceptance. A poor guess
            slows the chain, and never changes what it samples.
    """

    log_marginal: Callable[[PyTree], Any]
    sample_conditional: Callable[[jax.Array, PyTree], PyTree]
    init: Callable[[jax.Array], PyTree]
    log_joint: Callable[[PyTree, PyTree], Any] | None = None
    log_surrogate: Callable[[PyTree], Any] | None = None
    _readout: Readout = field(default=Readout(), repr=False, kw_only=True)
    _origin: Origin = field(default_factory=Origin, repr=False, compare=False, kw_only=True)
    _programs: Programs = field(default_factory=Programs, init=False, repr=False, compare=False)

    def __str__(self) -> str:
        return self._origin.summary or repr(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    @property
    def _frozen(self) -> bool:
        """Whether every function is ours, with its own copy of the data."""
        names = ("log_marginal", "sample_conditional", "init", "log_surrogate")
        return all(getattr(self, name) is getattr(self._origin, name, None) for name in names)

    @property
    def _sampler(self) -> Callable[[Any, str], Any] | None:
        """The route's own, unless a function that it stands in for has been replaced."""
        names = ("log_marginal", "sample_conditional")
        ours = all(getattr(self, name) is getattr(self._origin, name) for name in names)
        return self._origin.sampler if ours and self.log_surrogate is None else None

    def __post_init__(self) -> None:
        names = ["log_marginal", "sample_conditional", "init"]
        names += [n for n in ("log_joint", "log_surrogate") if getattr(self, n) is not None]
        check_functions(**{name: getattr(self, name) for name in names})
