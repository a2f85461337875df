"""What a kernel is given, and what it gives back."""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._keys import Stream
from marco.core._model import OnHost, PyTree
from marco.runtime._batching import Batched, plan
from marco.runtime._chains import Chains, Emit, Step
from marco.runtime._runtime import Runtime

Starts = Callable[[np.ndarray, int], np.ndarray]

START_ATTEMPTS = 100
HOST_POINTS = 512  # between updates of a progress bar
DIFFERENCE = 1e-3  # in sds: wide enough for a marginal that has lost half of its digits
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


class Rider(Protocol):
    """Draws x while a kernel runs, from what the density left. Called from several threads."""

    def factorise(self, position: np.ndarray) -> tuple[float, PyTree]:
        """The log-density, which is finite or -inf, and what `visit` needs there."""

    def visit(self, chain: int, step: int, position: np.ndarray, state: PyTree) -> None:
        """The chain is here after this step."""


class Target:
    """A log-density on flat vectors, with its starts. Programs are compiled when first used.

    Args:
        runtime: The services of this call.
        name: The model's function, for errors and for keeping programs.
        log_density: Of one flat vector.
        dim: That vector's length.
        draw_starts: (chains, attempt) -> a start for each of these chains.
        settings: The sizes of the run.
        by_differences: Let a fit take its slopes from values, and compile no gradient for it.
        costly: A value takes milliseconds or more, and a gradient as long as its differences.
        on_host: What gives `values` with nothing to compile.
    """

    surrogate: Callable[[jax.Array], jax.Array] | None = None  # a cheap guess at `log_density`

    def __init__(
        self,
        runtime: Runtime,
        name: str,
        log_density: Callable[[jax.Array], Any],
        dim: int,
        draw_starts: Starts,
        settings: Settings,
        by_differences: bool = False,
        costly: bool = False,
        on_host: OnHost | None = None,
    ) -> None:
        self.costly, self._on_host = costly, on_host
        self.sparing = costly or bool(on_host and on_host.costly)  # of values, in a fit
        self.rider: Rider | None = None  # a kernel is free to leave it unused
        self.runtime, self.name, self.dim, self._draw_starts = runtime, name, dim, draw_starts
        self._total, self._prefers_differences = settings.chains * settings.draws, by_differences
        self._raw = raw = jax.jit(lambda position: jnp.asarray(log_density(position), float))
        self.log_density = jax.jit(lambda position: _guarded(raw(position), jnp))
        self._point = jax.ShapeDtypeStruct((dim,), np.float64)
        self.lanes = plan(runtime, raw, self._point, key=name).lanes

    @cached_property
    def value_program(self) -> Callable[..., np.ndarray]:
        if self._on_host is not None:
            return partial(_counted, self._on_host.values)
        rows = 1 if self.costly else None  # so that even a few points spread over the cores
        return Batched(
            self.runtime, self._raw, self._point, rows=rows, total=self._total, key=self.name
        )

    @cached_property
    def _gradient_program(self) -> Batched | Exception:
        def both(position: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, pull_back = jax.vjp(self._raw, position)
            return value, pull_back(jnp.isfinite(value).astype(float))[0]

        try:
            return Batched(self.runtime, both, self._point, rows=8, key=(self.name, "gradient"))
        except (ValueError, NotImplementedError) as error:
            return error.with_traceback(None)

    @property
    def differentiable(self) -> bool:
        return isinstance(self._gradient_program, Batched)

    @property
    def by_differences(self) -> bool:
        return self._prefers_differences or self.costly or not self.differentiable

    def values(self, points: np.ndarray, bar: Any = None) -> np.ndarray:
        return _guarded(self.value_program(points, bar=bar), np)

    def values_and_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        program = self._gradient_program
        if isinstance(program, Exception):
            raise ValueError(
                f'JAX cannot differentiate `{self.name}`. kernel="independence" and kernel="rwm" '
                f"need no gradient. JAX said: {program}"
            ) from program
        values, gradients = program(points)
        return _guarded(values, np), gradients

    def guess_by(self, surrogate: Callable[[jax.Array], Any]) -> None:
        self.surrogate = jax.jit(lambda at: _guarded(jnp.asarray(surrogate(at), float), jnp))

    def raw_values(self, points: np.ndarray) -> np.ndarray:
        """With NaN left as it is, from whichever program has been compiled already."""
        program = vars(self).get("_gradient_program")
        if isinstance(program, Batched) and "value_program" not in vars(self):
            return program(points)[0]
        return self.value_program(points)

    def slopes(self, points: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values, and derivatives along the columns of `frame`, each about an sd long."""
        if not self.by_differences:
            values, gradients = self.values_and_gradients(points)
            return values, gradients @ frame
        offsets = DIFFERENCE * np.concatenate([np.zeros((1, self.dim)), frame.T, -frame.T])
        found = self.values((points[:, None] + offsets).reshape(-1, self.dim))
        here, up, down = np.split(found.reshape(len(points), -1), [1, 1 + self.dim], axis=1)
        return here[:, 0], (up - down) / (2 * DIFFERENCE)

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
            f"{culprit}`{self.name}` is not finite at any of {START_ATTEMPTS} starts, such as "
            f"{np.array2string(positions[wanted[0]], threshold=8)}. Start inside the support, with "
            "`sample(..., init=...)`, and look for NaN in the data."
        )


def _counted(values: Callable[[np.ndarray], Any], points: np.ndarray, bar: Any = None) -> Any:
    found = []
    for part in np.split(points, range(HOST_POINTS, len(points), HOST_POINTS)):
        found.append(values(part))
        if bar is not None:
            bar.update(len(part))
    return np.concatenate(found)


def _guarded(value: Any, xp: Any) -> Any:
    """A NaN or an overflow marks a point outside the support, which must never be accepted."""
    return xp.where(xp.isfinite(value), value, -np.inf)


def warm_up_stepwise(
    target: Target,
    settings: Settings,
    init: Callable[[PyTree], PyTree],
    step: Step,
    states: PyTree,
    key: Hashable,
) -> Callable[[Emit], None]:
    """Run the warm-up of a kernel that moves a step at a time, and return its `draw`.

    `step` adapts only below step number `warmup`, so one program serves both phases. `key`
    tells apart all that `init` and `step` hold, other than the target and the settings.
    """
    runtime, key = target.runtime, (target.name, key, settings.chains, settings.warmup)
    carries = jax.device_get(runtime.compile(jax.vmap(init), states, key=("init", key))(states))
    chains = Chains(runtime, step, carries, settings.seed, Stream.CHAIN, target.lanes, key)
    chains.advance(settings.warmup, "warm-up")
    return lambda emit: chains.advance(settings.draws, "sampling", emit)
