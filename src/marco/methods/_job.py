"""What the three methods share: their request, their starts and the chain on y."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from marco.core._keys import Stream, key_at
from marco.core._model import Model, PyTree
from marco.core._variables import Layout, flatten, size, unflatten, y_variables
from marco.kernels import warm_up
from marco.kernels._target import Settings, Target
from marco.runtime._batching import Batched
from marco.runtime._runtime import Runtime
from marco.runtime._storage import InMemory, Storage


class Run(NamedTuple):
    y: np.ndarray  # [chain, draw, coordinate]
    stats: dict[str, np.ndarray]
    kernel: str
    reason: str
    doubts: list[str]


class MarginalState(NamedTuple):
    """The state of the BlackJAX-style kernels: x beside the state of the kernel on y."""

    x: PyTree
    marginal: Any

    @property
    def position(self) -> PyTree:
        """y."""
        return self.marginal.position


class Job(NamedTuple):
    """One call of `sample`, checked."""

    model: Model
    layout: Layout
    settings: Settings
    kernel: str
    runtime: Runtime
    storage: Storage
    batch_size: int | None
    stepwise: bool

    @property
    def flat_y(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size(self.layout.y),), np.float64)

    def start(self, seed: Any, chain: Any, attempt: Any) -> PyTree:
        y = self.model.init(key_at(seed, Stream.START, chain, attempt))
        return unflatten(self.layout.y, flatten(y))

    def read_out(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """The result's variables that depend on y alone."""
        if self.model._readout.marginal is None:
            return y_variables(self.model, unflatten(self.layout.y, flat))
        readout = Batched(
            self.runtime,
            lambda flat: y_variables(self.model, unflatten(self.layout.y, flat)),
            self.flat_y,
        )
        return {
            name: values.reshape(flat.shape[:2] + values.shape[1:])
            for name, values in readout(as_rows(flat)).items()
        }


def as_rows(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def run_kernel(
    job: Job,
    kernel: str,
    target: Target,
    take_y: Callable[[int, np.ndarray], np.ndarray],
) -> Run:
    """Warm up and sample. `take_y(row, positions)` may store x, and returns the part that is y."""
    chains, draws = job.settings.chains, job.settings.draws
    with job.runtime.phase("warmup"):
        tuned = warm_up(kernel, target, job.settings)
    y = np.empty((chains, draws, *job.flat_y.shape))
    shapes = {name: jax.ShapeDtypeStruct((), dtype) for name, dtype in tuned.stats.items()}
    stats = InMemory(shapes, chains, draws)

    def emit(chain: int, first: int, records: PyTree) -> None:
        positions, values = records
        y[chain, first : first + len(positions)] = take_y(chain * draws + first, positions)
        stats.write(chain * draws + first, values)

    with job.runtime.phase("sampling"):
        tuned.draw(emit)
    if job.model._readout.verify is not None:
        with job.runtime.phase("conditional"):
            job.model._readout.verify(unflatten(job.layout.y, as_rows(y)))
    return Run(y, stats.arrays(), tuned.kernel, tuned.reason, tuned.review(y, stats.arrays()))


def run_marginal(job: Job) -> Run:
    """The chain on y. MarCo and one-block share it, which makes their y bit-identical."""
    chains, draws = job.settings.chains, job.settings.draws
    if job.flat_y.shape == (0,):
        stats = {"acceptance_rate": np.ones((chains, draws))}
        return Run(np.empty((chains, draws, 0)), stats, "none", "y is empty", [])
    target = Target(
        job.runtime,
        "log_marginal",
        lambda flat: job.model.log_marginal(unflatten(job.layout.y, flat)),
        partial(_flat_start, job),
        job.settings,
    )
    return run_kernel(job, job.kernel, target, lambda row, positions: positions)


def _flat_start(job: Job, seed: Any, chain: Any, attempt: Any) -> jax.Array:
    return flatten(job.start(seed, chain, attempt))
