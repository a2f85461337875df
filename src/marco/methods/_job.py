"""What the three methods share: their request, their starts and the chain on y."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from marco.core._keys import Stream, key_at
from marco.core._model import Model, Origin, PyTree
from marco.core._variables import Layout, size, unflatten, x_variables, y_variables
from marco.kernels import ON_VALUES, warm_up
from marco.kernels._target import Settings, Starts, Target
from marco.methods._tails import endless_tails
from marco.runtime._batching import Batched
from marco.runtime._runtime import Runtime
from marco.runtime._storage import InMemory, Storage


class Run(NamedTuple):
    y: np.ndarray  # [chain, draw, coordinate]
    stats: dict[str, np.ndarray]
    kernel: str
    reason: str
    doubts: list[str]
    attrs: Mapping[str, Any] = {}  # for the result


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
    starts: Starts  # of y
    meanwhile: Callable[[], None]  # work for while the first program compiles

    @property
    def flat_y(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size(self.layout.y),), np.float64)

    def read_x(self, place: tuple, x: PyTree, y: PyTree) -> dict[str, Any]:
        """The result's variables that need x, at `place`: (seed, chain, step)."""
        key = key_at(place[0], Stream.PREDICTIVE, *place[1:])
        return x_variables(self.model, self.layout.groups, key, x, y)

    def y_reader(self) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        """Rows of flat y -> the result's variables that depend on y alone."""

        def read(flat: Any) -> dict[str, Any]:
            return y_variables(self.model, unflatten(self.layout.y, flat))

        if self.model._readout.marginal is None:
            return read
        total = self.settings.chains * self.settings.draws
        return Batched(self.runtime, read, self.flat_y, total=total, key="read y")

    def read_out(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        rows = self.y_reader()(as_rows(flat))
        return {name: y.reshape(flat.shape[:2] + y.shape[1:]) for name, y in rows.items()}


def as_rows(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def run_kernel(
    job: Job,
    kernel: str,
    target: Target,
    take_y: Callable[[int, np.ndarray], np.ndarray],
    marginal: Target | None,
) -> Run:
    """Warm up and sample. `take_y(row, positions)` may store x, and returns the part that is y.

    `marginal`, if given, is searched for a tail that does not fall off.
    """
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

    job.runtime.finish_compiling()
    with job.runtime.phase("sampling"):
        tuned.draw(emit)
    statistics = stats.arrays()
    best = y[np.unravel_index(statistics["lp"].argmax(), y.shape[:2])]
    doubts = endless_tails(job.model, job.layout.y, marginal, best, as_rows(y)) if marginal else []
    # Draws that ran off to the ends of the floats would only fail for a misleading reason.
    if job.model._readout.verify is not None and not doubts:
        with job.runtime.phase("conditional"):
            job.model._readout.verify(unflatten(job.layout.y, as_rows(y)))
    return Run(y, statistics, tuned.kernel, tuned.reason, doubts + tuned.review(y, statistics))


def marginal_target(
    model: Model, like: PyTree, runtime: Runtime, starts: Starts, settings: Settings
) -> Target:
    def log_density(flat: jax.Array) -> Any:
        return model.log_marginal(unflatten(like, flat))

    origin = model._origin
    origin = origin if origin.log_marginal is model.log_marginal else Origin()
    traits = origin.by_differences, origin.factored is not None, origin.on_host
    return Target(runtime, "log_marginal", log_density, size(like), starts, settings, *traits)


def run_marginal(job: Job, prepare_x: Callable[[Target], Any]) -> Run:
    """The chain on y. MarCo and one-block share it, which makes their y bit-identical.

    `prepare_x` starts to compile what draws x, which then goes on beside the warm-up.
    """
    chains, draws = job.settings.chains, job.settings.draws
    if job.flat_y.shape == (0,):
        stats = {"acceptance_rate": np.ones((chains, draws))}
        return Run(np.empty((chains, draws, 0)), stats, "none", "y is empty", [])
    target = marginal_target(job.model, job.layout.y, job.runtime, job.starts, job.settings)
    if (surrogate := job.model.log_surrogate) is not None:
        target.guess_by(lambda flat: surrogate(unflatten(job.layout.y, flat)))
    if job.kernel in ON_VALUES:
        _ = target.value_program
    workers = job.runtime.workers  # what x's program allows is no limit on the chain
    prepare_x(target)
    job.y_reader()
    job.runtime.workers = workers
    job.meanwhile()
    return run_kernel(job, job.kernel, target, lambda row, positions: positions, target)
