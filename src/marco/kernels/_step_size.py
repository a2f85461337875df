"""Metropolis–Hastings kernels with one step size, tuned per chain by dual averaging."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation

from marco.core._model import PyTree
from marco.kernels._target import ASKED_FOR, Settings, Target, Tuned, warm_up_stepwise


class StepSize:
    """Dual averaging (Hoffman and Gelman, 2014) that freezes at its average after `warmup`."""

    def __init__(self, acceptance: float, warmup: int) -> None:
        self._init, self._update, self.average = dual_averaging_adaptation(acceptance)
        self._warmup = warmup

    def init(self, size: Any) -> PyTree:
        # BlackJAX starts the average at 1, which a run without warm-up would then use.
        return self._init(size)._replace(log_step_size_avg=jnp.log(size))

    def at(self, tuning: PyTree, number: jax.Array) -> jax.Array:
        return jnp.where(number < self._warmup, jnp.exp(tuning.log_step_size), self.average(tuning))

    def update(self, tuning: PyTree, acceptance: Any, number: jax.Array) -> PyTree:
        return jax.tree.map(
            lambda new, old: jnp.where(number < self._warmup, new, old),
            self._update(tuning, acceptance),
            tuning,
        )


def warm_up_metropolis(
    name: str,
    target: Target,
    settings: Settings,
    states: Any,
    move: Callable[[jax.Array, Any, jax.Array], tuple[Any, Any]],
    first_size: float,
    acceptance: float,
) -> Tuned:
    """`move(key, state, step_size)` is a BlackJAX kernel, and `states` has one state a chain."""
    step_size = StepSize(acceptance, settings.warmup)

    def init(state: Any) -> PyTree:
        return state, step_size.init(first_size)

    def step(key: jax.Array, carry: PyTree, number: jax.Array) -> tuple[PyTree, PyTree]:
        state, tuning = carry
        size = step_size.at(tuning, number)
        state, info = move(key, state, size)
        stats = {
            "acceptance_rate": info.acceptance_rate,
            "accepted": info.is_accepted,
            "lp": state.logdensity,
            "step_size": size,
        }
        tuning = step_size.update(tuning, info.acceptance_rate, number)
        return (state, tuning), (state.position, stats)

    advance = warm_up_stepwise(target, settings, init, step, states, name)
    return Tuned(name, ASKED_FOR, advance)
