"""MarCo: y' ~ k(y, ·), then x' ~ p(x | y'), whether or not y moved."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from marco.core._model import PyTree
from marco.kernels._target import Target
from marco.methods._fresh_draws import draw_in_batches, x_program
from marco.methods._job import Job, MarginalState, Run, run_marginal
from marco.methods._riding import Riding

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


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


def run(job: Job) -> Run:
    """x never feeds back into the chain, so it is drawn afterwards, unless that costs more."""
    origin, riders = job.model._origin, []
    is_derived = origin.sample_conditional is job.model.sample_conditional

    def prepare(target: Target) -> None:
        may_ride = target.costly and is_derived and job.kernel in ("auto", "independence")
        if origin.factored and may_ride:
            riders.append(Riding(job, origin.factored))
            target.rider = riders[0]
        else:
            x_program(job)

    result = run_marginal(job, prepare if job.layout.x_variables else lambda _: None)
    if job.layout.x_variables and not any(rider.used for rider in riders):
        draw_in_batches(job, result.y, np.ones(result.y.shape[:2], bool))
    return result
