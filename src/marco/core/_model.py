"""A posterior, and the names that its results carry."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from marco.core._arguments import check_functions

PyTree = Any


class Readout(NamedTuple):
    """Between a derived model's x and y and the user's variables. Each maps one draw, in JAX."""

    # y -> named variables. They stand in the result in place of y.
    marginal: Callable[[PyTree], dict[str, jax.Array]] | None = None
    # (x, y) -> named variables. They stand in the result in place of x.
    conditional: Callable[[PyTree, PyTree], dict[str, jax.Array]] | None = None
    # (some variables on their own scale, y) -> that y, with those put in
    unconstrain: Callable[[dict[str, Any], PyTree], PyTree] | None = None
    # The result's variables [..., own axes] -> the sites, if the result shows those otherwise.
    recover: Callable[[Mapping[str, Any]], dict[str, Any]] | None = None
    # (key, x, y) -> draws of the missing responses that were summed out, and what follows from them
    imputed: Callable[[jax.Array, PyTree, PyTree], dict[str, jax.Array]] | None = None


class Axes(NamedTuple):
    """The model's own names for its variables' axes, and their labels."""

    dims: Mapping[str, tuple[str | None, ...]] = {}
    coords: Mapping[str, Any] = {}
    by_default: bool = False


class GroupLikelihood(NamedTuple):
    """The likelihood of each group of observations, with its own effects integrated out."""

    name: str
    axis: tuple[str, int]  # a variable, and which of its axes runs over the groups
    places: np.ndarray  # along that axis, of the groups that have observations
    length: int  # of that axis
    # (x, y) -> (each group's log-likelihood, an estimate of the largest error). It is traced.
    function: Callable[[PyTree, PyTree], tuple[jax.Array, jax.Array]]


class Observations(NamedTuple):
    """The observed sites. The two maps act on one draw and are traced."""

    data: Mapping[str, np.ndarray]
    log_likelihood: Callable[[PyTree, PyTree], dict[str, jax.Array]]  # (x, y)
    predict: Callable[[jax.Array, PyTree, PyTree], dict[str, jax.Array]]  # (key, x, y)
    groups: Callable[[], GroupLikelihood]  # raises ValueError if there are no independent ones


class Labels(NamedTuple):
    """What a front end says of a model. The defaults are a hand-written one's."""

    summary: str = ""
    attrs: Mapping[str, str | int] = {}  # for the result
    axes: Axes = Axes()
    observations: Observations | None = None
    constants: Mapping[str, np.ndarray] = {}  # its other data, read-only
    # The variables with a flat prior, or None if any might have one.
    flat: tuple[str, ...] | None = None
    improper: tuple[str, ...] = ()  # those of them to which no factor can give a prior either
    unnormalised: str = "its density was written by hand"  # why a constant might be missing


@dataclass(frozen=True, eq=False)
class DerivedInit:
    """A front end's `init`, with what else it knows about where y may lie."""

    function: Callable[[jax.Array], PyTree]
    on_host: Callable[[np.random.Generator], PyTree]  # the same, with nothing to compile
    log_prior: Callable[[PyTree], Any] | None = None  # guides the search for modes, and no more
    x_on_host: Callable[[np.random.Generator], PyTree] | None = None  # a start for x

    def __call__(self, key: jax.Array) -> PyTree:
        return self.function(key)


class Programs(dict):
    """What has been compiled for a model. A copy or a pickle starts empty."""

    def __reduce__(self) -> tuple:
        return Programs, ()


@dataclass(frozen=True)
class Model:
    """A posterior p(x, y) = p(x | y) p(y) whose conditional can be drawn exactly.

    x stands for the latent variables and y for the hyperparameters. Each is an array, a number or
    a pytree of them, such as a dict. y is continuous; x need not be. JAX must be able to trace
    every function.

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
    _labels: Labels = field(default_factory=Labels, repr=False, compare=False, kw_only=True)
    _recipe: Any = field(default=None, repr=False, compare=False, kw_only=True)
    _programs: Programs = field(default_factory=Programs, init=False, repr=False, compare=False)

    def __str__(self) -> str:
        return self._labels.summary or repr(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A front end's model is built again from its recipe, with any field that was replaced."""
        if self._recipe is None:
            return super().__reduce_ex__(protocol)
        built = self._recipe.fields.items()
        replaced = {
            name: getattr(self, name) for name, own in built if getattr(self, name) is not own
        }
        return _restored, (self._recipe, replaced)

    def __copy__(self) -> "Model":
        return replace(self)

    def __post_init__(self) -> None:
        names = ["log_marginal", "sample_conditional", "init"]
        names += [n for n in ("log_joint", "log_surrogate") if getattr(self, n) is not None]
        check_functions(**{name: getattr(self, name) for name in names})


def _restored(recipe: Any, replaced: dict[str, Any]) -> Model:
    return Model(**recipe.fields | replaced, _recipe=recipe)
