"""The joint sampler: the kernel moves x and y together, from a start with x ~ p(x | y)."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from marco.core._keys import INDEX, Stream, key_at
from marco.core._model import PyTree
from marco.core._variables import flatten, size, unflatten
from marco.kernels import ON_VALUES, warm_up
from marco.kernels._density import TracedDensity
from marco.kernels._target import Draws, Target
from marco.methods._job import Job, Report
from marco.runtime._batching import Batched


class JointSampler:
    """`start_x`, from (key, y), serves a model that has neither marginal nor conditional."""

    def __init__(
        self, job: Job, start_x: Callable[[jax.Array, PyTree], PyTree] | None = None
    ) -> None:
        model, like, runtime = job.model, (job.layout.x, job.layout.y), job.runtime
        self._job, self._x_size, self._has_marginal = job, size(job.layout.x), start_x is None
        log_joint, draw_x = model.log_joint, start_x or model.sample_conditional
        assert log_joint is not None

        def with_x(seed: Any, chain: Any, attempt: Any, flat_y: jax.Array) -> jax.Array:
            y = unflatten(job.layout.y, flat_y)
            return flatten((draw_x(key_at(seed, Stream.JOINT_START, chain, attempt), y), y))

        complete = Batched(runtime, with_x, *[INDEX] * 3, job.flat_y, rows=8, key="joint start")

        def starts(chains: np.ndarray, attempt: int) -> np.ndarray:
            seeds, attempts = np.full_like(chains, job.settings.seed), np.full_like(chains, attempt)
            return complete(seeds, chains, attempts, job.starts(chains, attempt))

        def log_density(flat: jax.Array) -> Any:
            return log_joint(*unflatten(like, flat))

        density = TracedDensity(runtime, "log_joint", log_density, size(like), job.total)
        self._target = Target(density, runtime, starts)
        if job.kernel in ON_VALUES and job.kernel != "auto":
            density.start_compiling()
        if job.layout.x_variables:
            job.x_reader()

    def warm_up(self) -> None:
        # A hierarchical joint has its mode far from its mass, so a fit there would only mislead.
        kernel = "nuts" if self._job.kernel == "auto" else self._job.kernel
        self._tuned = warm_up(kernel, self._target, self._job.settings)

    def advance(self, steps: int) -> list[Draws]:
        size = self._x_size
        return [
            Draws(z[:, size:], stats, z[:, :size]) for z, stats, _ in self._tuned.advance(steps)
        ]

    def report(self, y: np.ndarray, stats: dict[str, np.ndarray]) -> Report:
        job, (kernel, reason, _, review), marginal = self._job, self._tuned, None
        if job.kernel == "auto":
            reason = "on the joint, auto always runs NUTS"
        if job.model._labels.flat and job.dim and self._has_marginal:
            marginal = Target(job.marginal(), job.runtime, job.starts)
        other = 'method="marco"'
        return Report(kernel, reason, review(y, stats), marginal=marginal, alternative=other)
