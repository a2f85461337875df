"""What a kernel is given, and what it gives back."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._keys import INDEX, Stream
from marco.core._model import PyTree
from marco.runtime._batching import Batched, plan
from marco.runtime._chains import Chains, Emit, Step
from marco.runtime._runtime import Runtime

START_ATTEMPTS = 100
ASKED_FOR = "asked for by name"
METROPOLIS_STATS = {"acceptance_rate": np.float64, "accepted": np.bool_, "lp": np.float64}


class Settings(NamedTuple):
    seed: int
    chains: int
    warmup: int
    draws: int


def no_doubts(y: np.ndarray, stats: dict[str, np.ndarray]) -> list[str]:
    return []


class Tuned(NamedTuple):
    """Chains after warm-up. Nothing adapts from here on."""

    kernel: str
    reason: str
    stats: dict[str, Any]  # the type of each sample statistic
    draw: Callable[[Emit], None]  # emits (positions, statistics)
    review: Callable[[np.ndarray, dict[str, np.ndarray]], list[str]] = no_doubts


class Target:
    """A log-density on flat vectors, with its starts. Programs are compiled when first used."""

    def __init__(
        self,
        runtime: Runtime,
        name: str,
        log_density: Callable[[jax.Array], Any],
        start: Callable[[Any, Any, Any], jax.Array],
        settings: Settings,
    ) -> None:
        def guarded(position: jax.Array) -> jax.Array:
            # A NaN or an overflow marks a point outside the support, which must never be accepted.
            value = jnp.asarray(log_density(position), float)
            return jnp.where(jnp.isfinite(value), value, -jnp.inf)

        self.runtime, self.name, self._seed = runtime, name, settings.seed
        self._total = settings.chains * settings.draws
        self.log_density = jax.jit(guarded)
        self._start = Batched(runtime, start, INDEX, INDEX, INDEX, rows=8)
        self.dim: int = self._draw_starts(np.arange(1), 0).shape[1]
        self._point = jax.ShapeDtypeStruct((self.dim,), np.float64)
        self.lanes, _ = plan(runtime, self.log_density, self._point)

    @cached_property
    def values(self) -> Batched:
        return Batched(self.runtime, self.log_density, self._point, total=self._total)

    @cached_property
    def values_and_gradients(self) -> Batched:
        try:
            function = jax.value_and_grad(self.log_density)
            return Batched(self.runtime, function, self._point, rows=8)
        except (ValueError, NotImplementedError) as error:
            raise ValueError(
                f'JAX cannot differentiate `{self.name}`. kernel="rwm" needs no gradient. '
                f"JAX said: {error}"
            ) from error

    def _draw_starts(self, chains: np.ndarray, attempt: int) -> np.ndarray:
        return self._start(np.full_like(chains, self._seed), chains, np.full_like(chains, attempt))

    def starts(self, count: int, *, gradient: bool = True) -> tuple[np.ndarray, ...]:
        """(positions, values[, gradients]), all finite. A start that is not is drawn again."""
        evaluate = self.values_and_gradients if gradient else self.values
        positions, wanted = np.empty((count, self.dim)), np.arange(count)
        for attempt in range(START_ATTEMPTS):
            positions[wanted] = self._draw_starts(wanted, attempt)
            found = (positions, *jax.tree.leaves(evaluate(positions)))
            wanted = np.flatnonzero(~np.isfinite(np.column_stack(found)).all(axis=1))
            if not len(wanted):
                return found
        culprit = "The gradient of " if np.isfinite(found[1]).all() else ""
        raise ValueError(
            f"{culprit}`{self.name}` is not finite at any of {START_ATTEMPTS} starts from `init`, "
            f"such as {np.array2string(positions[wanted[0]], threshold=8)}. Let `init` start "
            "inside the support, and look for NaN in the data."
        )


def warm_up_stepwise(
    target: Target,
    settings: Settings,
    init: Callable[[PyTree], PyTree],
    step: Step,
    states: PyTree,
) -> Callable[[Emit], None]:
    """Run the warm-up of a kernel that moves a step at a time, and return its `draw`.

    `step` adapts only below step number `warmup`, so one program serves both phases.
    """
    carries = jax.device_get(target.runtime.compile(jax.vmap(init), states)(states))
    chains = Chains(target.runtime, step, carries, settings.seed, Stream.CHAIN, target.lanes)
    chains.advance(settings.warmup, "warm-up")
    return lambda emit: chains.advance(settings.draws, "sampling", emit)
