"""What a kernel is given, and what it gives back."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._keys import Stream
from marco.core._model import PyTree
from marco.kernels._density import COSTLY, Density, HostDensity, TracedDensity
from marco.kernels.modes._mode import Mode
from marco.runtime._chains import CompiledChains, Step, in_blocks
from marco.runtime._runtime import Runtime

Starts = Callable[[np.ndarray, int], np.ndarray]  # (chains, attempt) -> a start for each

START_ATTEMPTS = 100
DIFFERENCE = 1e-3  # in sds: wide enough for a marginal that has lost half of its digits
ASKED_FOR = "asked for by name"


class Settings(NamedTuple):
    seed: int
    chains: int
    warmup: int
    draws: int


class Draws(NamedTuple):
    """Consecutive steps of one chain. Each array has a row for each step."""

    y: np.ndarray  # flat
    stats: dict[str, np.ndarray]
    x: np.ndarray | None = None  # flat, unless it is to be drawn afterwards


def thinned(draws: Draws, steps_a_draw: int) -> Draws:
    """The last of each run of steps. It was accepted if any was, and has their mean rates."""

    def kept(name: str, values: np.ndarray) -> np.ndarray:
        runs = values.reshape(-1, steps_a_draw)
        combine: Any = {"accepted": np.any, "n_steps": np.sum}.get(name, np.mean)
        return runs[:, -1] if name == "lp" else combine(runs, axis=1)

    last = slice(steps_a_draw - 1, None, steps_a_draw)
    stats = {name: kept(name, values) for name, values in draws.stats.items()}
    return Draws(draws.y[last], stats, None if draws.x is None else draws.x[last])


class Tuned(NamedTuple):
    """Chains after warm-up. Nothing adapts from here on."""

    kernel: str
    reason: str
    advance: Callable[[int], list[Draws]]  # as a `Sampler`'s
    # (y, statistics) -> warnings
    review: Callable[[np.ndarray, dict[str, np.ndarray]], list[str]] = lambda y, stats: []


class Factorisations(Protocol):
    """Draws x from the factorisation that a value needs anyway. Called from several threads."""

    def factorise(self, position: np.ndarray) -> tuple[float, PyTree]:
        """The log density, which is finite or -inf, and what `draw` needs there."""

    def draw(self, chain: int, step: int, position: np.ndarray, factor: PyTree) -> np.ndarray: ...


@dataclass
class Target:
    """A density as the kernels see it: -inf outside its support, and with places to start."""

    density: Density
    runtime: Runtime
    draw_starts: Starts
    prior: Density | None = None  # where else to search for modes
    surrogate: Callable[[jax.Array], jax.Array] | None = None  # a cheap guess at `log_density`
    factorisations: Factorisations | None = None  # a kernel is free to leave them unused
    most_fitted: float = np.inf  # dimensions, for which `auto` tries an independence sampler
    steps_a_draw: int = 1  # of the independence sampler, where `auto` has chosen it
    modes: tuple[list[Mode], list[str]] | None = None  # what `find_modes` gave, if it has been run

    @property
    def dim(self) -> int:
        return self.density.dim

    @property
    def costly(self) -> bool:
        return self.density.cost >= COSTLY or self.surrogate is not None

    @property
    def traced(self) -> TracedDensity:
        if not isinstance(self.density, TracedDensity):
            raise ValueError(
                f"JAX cannot trace `{self.density.name}`, as this kernel needs. Leave `kernel` out."
            )
        return self.density

    @cached_property
    def log_density(self) -> Callable[[jax.Array], jax.Array]:
        """Of one point, for a kernel that JAX runs."""
        return guarded(self.traced.function)

    def values(self, points: np.ndarray) -> np.ndarray:
        found = _inside(self.density.values(points), np)
        if isinstance(self.density, HostDensity):
            self.runtime.progress.update(len(points))
        return found

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values too."""
        values, gradients = self.density.gradients(points)
        self.runtime.progress.update(len(points))
        return _inside(values, np), gradients

    def derivatives(self, points: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values, and derivatives along the columns of `frame`, each about an sd long."""
        if not self.density.by_differences:
            values, gradients = self.gradients(points)
            return values, gradients @ frame
        offsets = DIFFERENCE * np.concatenate([np.zeros((1, self.dim)), frame.T, -frame.T])
        found = self.values((points[:, None] + offsets).reshape(-1, self.dim))
        here, up, down = np.split(found.reshape(len(points), -1), [1, 1 + self.dim], axis=1)
        return here[:, 0], (up - down) / (2 * DIFFERENCE)

    def starts(self, count: int, *, gradient: bool = True) -> tuple[np.ndarray, ...]:
        """(positions, values[, gradients]), all finite. A start that is not is drawn again."""
        evaluate = self.gradients if gradient else self.values
        positions, wanted = np.empty((count, self.dim)), np.arange(count)
        for attempt in range(START_ATTEMPTS):
            positions[wanted] = self.draw_starts(wanted, attempt)
            found = (positions, *jax.tree.leaves(evaluate(positions)))
            wanted = np.flatnonzero(~np.isfinite(np.column_stack(found)).all(axis=1))
            if not len(wanted):
                return found
        culprit = "The gradient of " if np.isfinite(found[1]).all() else ""
        raise ValueError(
            f"{culprit}`{self.density.name}` is not finite at any of {START_ATTEMPTS} starts, such "
            f"as {np.array2string(positions[wanted[0]], threshold=8)}. Start inside the support, "
            "with `sample(..., init=...)`, and look for NaN in the data."
        )


def guarded(function: Callable[[jax.Array], Any]) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(lambda position: _inside(jnp.asarray(function(position), float), jnp))


def _inside(value: Any, xp: Any) -> Any:
    """A NaN or an overflow marks a point outside the support, which must never be accepted."""
    return xp.where(xp.isfinite(value), value, -np.inf)


def warm_up_stepwise(
    target: Target,
    settings: Settings,
    init: Callable[[PyTree], PyTree],
    step: Step,
    states: PyTree,
    key: Hashable,
    vectorise: bool = True,
) -> Callable[[int], list[Draws]]:
    """Run the warm-up of a kernel that moves a step at a time, and return its `advance`.

    `step` adapts only below step number `warmup`, so one program serves both phases. `key`
    tells apart all that `init` and `step` hold, other than the target and the settings.
    """
    runtime, key = target.runtime, (target.density.name, key, settings.chains, settings.warmup)
    carries = jax.device_get(runtime.compile(jax.vmap(init), states, key=("init", key))(states))
    lanes = target.traced.lanes if vectorise else 1
    chains = CompiledChains(runtime, step, carries, settings.seed, Stream.CHAIN, lanes, key)
    runtime.progress.total = runtime.progress.n + settings.chains * settings.warmup

    def discard(done: int, steps: int) -> int:
        taken = chains.skip(steps)
        runtime.progress.update(settings.chains * taken)
        return taken

    with runtime.counting("warm-up: tuning the chains"):
        in_blocks(settings.warmup, discard)
    return lambda steps: [Draws(*records) for records in chains.advance(steps)]
