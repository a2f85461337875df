"""MarCo: y' ~ k(y, ·), then x' ~ p(x | y'), whether or not y moved."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from marco.core._model import PyTree

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


class MarginalState(NamedTuple):
    """The state of the BlackJAX-style kernels: x beside the state of the kernel on y."""

    x: PyTree
    marginal: Any

    @property
    def position(self) -> PyTree:
        """y."""
        return self.marginal.position


def marco_kernel(
    marginal: "SamplingAlgorithm", sample_conditional: Callable[[jax.Array, PyTree], PyTree]
) -> "SamplingAlgorithm":
    """MarCo around any BlackJAX algorithm on y.

    `init(y, rng_key)` gives a state with the fields `x`, `position` (which is y) and `marginal`
    (the inner state). `step(rng_key, state)` gives the next one, and the inner kernel's info.
    """
    from blackjax.base import SamplingAlgorithm  # not on import: it starts JAX's backend

    def init(position: PyTree, rng_key: jax.Array | None = None) -> MarginalState:
        if rng_key is None:
            raise TypeError("`init` draws the first x, so it needs a key: `init(y, rng_key)`.")
        y_key, x_key = jax.random.split(rng_key)
        return MarginalState(sample_conditional(x_key, position), marginal.init(position, y_key))

    def step(rng_key: jax.Array, state: MarginalState) -> tuple[MarginalState, Any]:
        y_key, x_key = jax.random.split(rng_key)
        inner: Any
        inner, info = marginal.step(y_key, state.marginal)
        return MarginalState(sample_conditional(x_key, inner.position), inner), info

    return SamplingAlgorithm(init, step)  # type: ignore[arg-type]
