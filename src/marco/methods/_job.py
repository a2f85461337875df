"""What the driver and a route tell each other: the request, the strategy and the sampler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from marco.core._keys import INDEX, Stream, key_at
from marco.core._model import Model, PyTree
from marco.core._variables import Layout, named, size, unflatten, x_variables
from marco.kernels._density import Density, TracedDensity
from marco.kernels._target import Draws, Settings, Starts, Target
from marco.runtime._batching import Batched
from marco.runtime._runtime import Runtime


class Refit(NamedTuple):
    """The draws show that they cannot be trusted, and `model` does better."""

    model: Model
    reason: str


class Report(NamedTuple):
    """What a sampler says of its finished run."""

    kernel: str
    reason: str
    warnings: list[str]
    attrs: Mapping[str, Any] = {}  # for the result
    marginal: Target | None = None  # to be searched for what the chains have missed
    approximate_mode: np.ndarray | None = None  # of that marginal, if it is not the exact one
    alternative: str = ""  # what else to try, if the chains have not converged
    refit: Refit | None = None
    x_is_a_chain: bool = False  # and not drawn afresh
    conditional: "Batches | None" = None  # draws x from what the run has learnt


class Sampler(Protocol):
    """Moves all the chains of one job. The driver owns storage, timing, progress and checks."""

    def warm_up(self) -> None:
        """It may count its work on `runtime.progress`."""

    def advance(self, steps: int) -> list[Draws]:
        """Each chain's next steps: about this many, and none past the end of the run.

        `steps` follows the clock, so the draws must not depend on it.
        """

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        """On all the draws, each [chain, draw, ...]."""


class Batches(NamedTuple):
    """Makes the result's variables that need x, for at most `rows` draws a call, on any thread."""

    rows: int
    # (chains, steps, flat y[, flat x]), each with a row for each draw
    make: Callable[..., dict[str, np.ndarray]]


class Factored(NamedTuple):
    """A costly marginal, whose factorisation at a y serves the conditional too. Both are traced."""

    factorise: Callable[[PyTree], tuple[jax.Array, PyTree]]  # y -> (log marginal, factor)
    draw: Callable[[jax.Array, PyTree, PyTree], PyTree]  # (key, y, factor) -> x


class Costs(NamedTuple):
    """Predicted work, by which a route is compared with NUTS on the joint."""

    effective_draw: float  # by the route
    gradient: float  # of the joint density. A front end gives zero if the user has named x.


class Strategy(NamedTuple):
    """How a route has its model sampled. By default, from the model's functions alone."""

    # (runtime, name, the traced marginal, dim, how many values are wanted)
    density: Callable[..., Density] = TracedDensity
    # Gets every kept y, flat. It raises or warns if the route's derivation fails there.
    check: Callable[[np.ndarray], Refit | None] = lambda draws: None
    sampler: Callable[["Job"], Sampler] | None = None  # in place of the method's
    conditional: Callable[["Job"], Batches] | None = None  # in place of `sample_conditional`
    factored: Factored | None = None
    x_like: PyTree = None  # x's shapes, if the functions are not to be traced for them
    optimises_all: bool = False  # or else programs with little work are compiled quickly
    most_fitted: float = np.inf  # see `Target`
    value_work: float = np.inf  # of the marginal, in the units of `Costs`
    costs: Costs | None = None  # unless the route is known to be the cheaper
    preferred: Model | None = None  # the same posterior with more in x, for the default call


@dataclass(frozen=True, eq=False)
class Derived:
    """A route's `log_marginal` or `sample_conditional`, which has its own copy of the data.

    The strategy travels with the function, so `dataclasses.replace` takes both away.
    """

    function: Callable[..., Any]
    strategy: Strategy

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)


def strategy_of(model: Model) -> Strategy:
    by_hand = Strategy(optimises_all=True)
    marginal, conditional = (
        function.strategy if isinstance(function, Derived) else by_hand
        for function in (model.log_marginal, model.sample_conditional)
    )
    if marginal == conditional and model.log_surrogate is None:
        return marginal
    checked = marginal if isinstance(model.log_marginal, Derived) else conditional
    return Strategy(marginal.density, checked.check, optimises_all=marginal.optimises_all)


def with_strategy(model: Model, **changes: Any) -> Model:
    strategy = strategy_of(model)._replace(**changes)
    names = "log_marginal", "sample_conditional"
    functions: Any = {name: Derived(getattr(model, name).function, strategy) for name in names}
    return replace(model, **functions)


class Job(NamedTuple):
    """One call of `sample`, checked."""

    model: Model
    layout: Layout
    settings: Settings
    runtime: Runtime
    starts: Starts  # of y
    method: str = "marco"
    kernel: str = "auto"
    batch_size: int | None = None
    stepwise: bool = False

    @property
    def strategy(self) -> Strategy:
        return strategy_of(self.model)

    @property
    def dim(self) -> int:
        return size(self.layout.y)

    @property
    def total(self) -> int:
        return self.settings.chains * self.settings.draws

    @property
    def flat_y(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.dim,), np.float64)

    def marginal(self) -> Density:
        def function(flat: jax.Array) -> Any:
            return self.model.log_marginal(unflatten(self.layout.y, flat))

        return self.strategy.density(self.runtime, "log_marginal", function, self.dim, self.total)

    def prior(self) -> Density | None:
        """It starts to compile."""
        log_prior = getattr(self.model.init, "log_prior", None)
        if log_prior is None or not self.dim:
            return None

        def function(flat: jax.Array) -> Any:
            return log_prior(unflatten(self.layout.y, flat))

        density = TracedDensity(self.runtime, "log_prior", function, self.dim)
        density.start_compiling()
        return density

    def read_x(self, place: tuple, x: PyTree, y: PyTree) -> dict[str, Any]:
        """The result's variables that need x, at `place`: (seed, chain, step)."""
        key = key_at(place[0], Stream.PREDICTIVE, *place[1:])
        return x_variables(self.model, self.layout.groups, key, x, y)

    def batches(self, function: Callable[..., Any], *point: Any, **options: Any) -> Batches:
        """From a JAX function of (seed, chain, step, *point). It starts to compile."""
        program = Batched(self.runtime, function, *[INDEX] * 3, *point, total=self.total, **options)

        def make(chains: np.ndarray, *rest: np.ndarray) -> dict[str, np.ndarray]:
            return program.block(np.full(len(chains), self.settings.seed), chains, *rest)

        return Batches(program.rows, make)

    def x_reader(self) -> Batches:
        """For the x that a sampler's steps come with."""
        like = self.layout.x
        if self.model._readout.conditional is None:
            return Batches(self.total, lambda chains, steps, y, x: named("x", unflatten(like, x)))

        def read(seed: Any, chain: Any, step: Any, y: Any, x: Any) -> dict[str, Any]:
            return self.read_x((seed, chain, step), unflatten(like, x), unflatten(self.layout.y, y))

        flat_x = jax.ShapeDtypeStruct((size(like),), np.float64)
        return self.batches(read, self.flat_y, flat_x, key=("read x", self.layout.groups))
