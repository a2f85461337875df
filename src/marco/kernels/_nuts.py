"""NUTS. The chains share one metric, which is fitted anew after each window of warm-up."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc, nuts

from marco.core._keys import Stream
from marco.core._model import PyTree
from marco.kernels import _metric
from marco.kernels._density import LOOP_COST
from marco.kernels._step_size import StepSize
from marco.kernels._target import ASKED_FOR, Draws, Settings, Target, Tuned
from marco.kernels._trial import effective_share, probed
from marco.runtime._chains import CompiledChains, in_blocks
from marco.runtime._runtime import Load

FIRST_WINDOWS = (8, 12, 20)  # in which the chains may still be on their way
LAST_WINDOW = 0.07  # of the warm-up: only the step size adapts then
LEAST_SHARE = 0.3  # of the warm-up, before it may end early
WELL_MIXED = 0.08  # effective draws for each draw
MOST_DIVERGING, FEWEST_REJECTIONS = 0.02, 0.04  # shares of the steps in a window
HEAVY = 3e4  # operations in a value, from which the slower compiler repays its time
FITTED_NUMBERS = 2**22  # the most coordinates of draws that are kept from a window


class Carry(NamedTuple):
    state: Any
    metric: _metric.Metric
    step_size: Any  # to adapt from, if it is not NaN
    is_frozen: Any
    caution: Any  # added to the target of the acceptance rate
    tuning: Any


class Window(NamedTuple):
    """What a stretch of warm-up has shown."""

    steps: int  # of each chain, in all so far
    gradients: float  # for each draw
    effective: float  # draws for each draw
    diverging: float  # the share that were


def warm_up(target: Target, settings: Settings, **options: Any) -> Tuned:
    return Nuts(target, settings, **options).tuned()


class Nuts:
    """`factor` is a square root of the covariance, as far as the curvature at a mode tells it."""

    def __init__(
        self,
        target: Target,
        settings: Settings,
        acceptance: float = 0.8,
        starts: np.ndarray | None = None,
        factor: np.ndarray | None = None,
    ) -> None:
        self._runtime, self._settings, self._dim = target.runtime, settings, target.dim
        self._acceptance, self._caution = acceptance, 0.0
        positions = target.starts(settings.chains)[0] if starts is None else starts
        state = hmc.HMCState(positions, *target.gradients(positions))
        steepness = np.abs(state.logdensity_grad).mean(axis=0).clip(1, 1e100)
        self._metric = _metric.diagonal(steepness**-0.5)
        self._metric = self._metric if factor is None else _metric.of_covariance(factor)
        step_size, ones = StepSize(acceptance, 1), np.ones(settings.chains)
        tuning = jax.eval_shape(step_size.init, np.float64(1))
        blank = jax.tree.map(lambda like: ones.astype(like.dtype), tuning)
        metrics = jax.tree.map(lambda part: np.stack([part] * len(ones)), self._metric)
        carries = Carry(state, metrics, ones * target.dim**-0.25, 0 * ones, 0 * ones, blank)
        step, key = partial(_step, target, step_size), (target.density.name, "nuts", acceptance)
        # Vectorised chains all wait for the longest trajectory, which only an accelerator affords.
        lanes = 1 if self._runtime.on_cpu else target.traced.lanes
        load: Load = "heavy" if HEAVY < target.density.cost != LOOP_COST else "usual"
        self._chains = CompiledChains(
            self._runtime, step, carries, settings.seed, Stream.CHAIN, lanes, key, load
        )
        self.windows = self._windows()

    def tuned(self) -> Tuned:
        """After whatever is left of the warm-up."""
        for _ in self.windows:
            pass
        self._chains.replace(is_frozen=1.0)

        def advance(steps: int) -> list[Draws]:
            return [Draws(y, stats) for y, stats, _ in self._chains.advance(steps)]

        return Tuned("nuts", ASKED_FOR, advance, review)

    def _windows(self) -> Iterator[Window]:
        warmup, done = self._settings.warmup, 0
        last = min(warmup, max(int(LAST_WINDOW * warmup), 25))
        for length in _lengths(warmup - last):
            y, stats, gradients = self._run(length)
            done += length
            late = np.s_[:, y.shape[1] // 4 :]
            diverging = stats["diverging"][late].mean()
            is_changed = (
                done > sum(FIRST_WINDOWS) and diverging > MOST_DIVERGING and self._slow_down()
            )
            if self._caution:
                self._metric = _metric.of_draws(y[late], self._metric)
            else:
                is_rough = done <= sum(FIRST_WINDOWS[:2])
                self._metric = _metric.fitted(y[late], gradients[late], self._metric, is_rough)
            size = np.median(stats["step_size"][late])
            self._chains.replace(metric=self._metric, step_size=size, caution=self._caution)
            share = effective_share(
                probed(y[late]), y[late][..., -8:], stats["lp"][late][..., None]
            )
            yield Window(done, stats["n_steps"][late].mean(), share, diverging)
            if done >= LEAST_SHARE * warmup and share > WELL_MIXED and not is_changed:
                break
        if last:
            self._run(last)

    def _slow_down(self) -> bool:
        """Aim at half as many rejections, if there is room for that."""
        rejections = 1 - self._acceptance - self._caution
        self._caution += rejections / 2 * (has_room := rejections > FEWEST_REJECTIONS)
        return has_room

    def _run(self, steps: int) -> tuple:
        """The last records, each [chain, step, ...]."""
        blocks: list[PyTree] = []
        kept = max(FITTED_NUMBERS // (self._dim * self._settings.chains), FIRST_WINDOWS[0])

        def take(done: int, most: int) -> int:
            records = jax.tree.map(lambda *parts: np.stack(parts), *self._chains.advance(most))
            taken = records[0].shape[1]
            blocks.extend([records] * (done + taken > steps - kept))
            self._runtime.progress.update(self._settings.chains * taken)
            return taken

        with self._runtime.counting("warm-up: tuning NUTS"):
            in_blocks(steps, take)
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, -kept:], *blocks)


def _lengths(total: int) -> Iterator[int]:
    """They double, and the last takes what is left."""
    lengths = [*FIRST_WINDOWS, *(2 * FIRST_WINDOWS[-1] << power for power in range(40))]
    for length in lengths:
        if total < FIRST_WINDOWS[0]:
            return
        yield (length := total if total < 2 * length else length)
        total -= length


def _step(
    target: Target, step_size: StepSize, key: jax.Array, carry: Carry, number: jax.Array
) -> tuple[Carry, PyTree]:
    """In coordinates that the metric whitens, with the chain at their origin."""
    old, metric, restart, is_frozen, caution, tuning = carry
    tuning = jax.tree.map(partial(jnp.where, jnp.isnan(restart)), tuning, step_size.init(restart))
    origin, size = jnp.zeros(target.dim), step_size.at(tuning, is_frozen)
    start = hmc.HMCState(origin, old.logdensity, metric.transposed(old.logdensity_grad))
    (z, value, gradient), info = nuts.build_kernel()(
        key, start, lambda z: target.log_density(old.position + metric.times(z)), size, origin + 1
    )
    state = hmc.HMCState(old.position + metric.times(z), value, metric.inverse_transposed(gradient))
    stats = {
        "acceptance_rate": info.acceptance_rate,
        "accepted": jnp.any(z != 0),
        "lp": value,
        "step_size": size,
        "diverging": info.is_divergent,
        "n_steps": info.num_integration_steps,
        "energy": info.energy,
    }
    tuning = step_size.update(tuning, info.acceptance_rate - caution, is_frozen)
    new = Carry(state, metric, restart * np.nan, is_frozen, caution, tuning)
    return new, (state.position, stats, state.logdensity_grad)


def review(y: np.ndarray, stats: dict[str, np.ndarray]) -> list[str]:
    count = int(stats["diverging"].sum())
    if not count:
        return []
    return [
        f"{count} of {stats['diverging'].size} NUTS steps diverged, so a narrow part of the "
        "posterior may be missing. Reparametrise so that its scale varies less and its support "
        "has no edge."
    ]
