"""The joint sampler: the kernel moves x and y together, from a start with x ~ p(x | y)."""

import math
from typing import Any

import jax
import numpy as np

from marco.core._keys import INDEX, Stream, key_at
from marco.core._variables import flatten, flatten_on_host, size, unflatten
from marco.kernels import ON_VALUES, warm_up
from marco.kernels._density import TracedDensity
from marco.kernels._target import Draws, Starts, Target
from marco.methods._job import Job, Report
from marco.runtime._batching import Batched

_SETTLING, _TRIAL = 40, 150  # steps of each chain
_BEST_EFFECTIVE = 0.5  # draws for each draw
_MOST_DIVERGING = 0.1  # in warm-up, where the step size is often too long


class JointSampler:
    """`from_starts` starts x as y is started, and then needs neither marginal nor conditional."""

    def __init__(self, job: Job, from_starts: bool = False) -> None:
        like, runtime, log_joint = (job.layout.x, job.layout.y), job.runtime, job.model.log_joint
        self._job, self._x_size, self._has_marginal = job, size(job.layout.x), not from_starts
        self._nuts: Any = None
        starts = _own_starts(job) if from_starts else _conditional_starts(job)
        assert log_joint is not None

        def log_density(flat: jax.Array) -> Any:
            return log_joint(*unflatten(like, flat))

        density = TracedDensity(runtime, "log_joint", log_density, size(like), job.total)
        self._target = Target(density, runtime, starts)
        if job.kernel in ON_VALUES and job.kernel != "auto":
            density.start_compiling()
        if job.layout.x_variables:
            job.x_reader()

    def trial(self, rival: float) -> float:
        """NUTS's gradients for each effective draw, by a part of its warm-up that costs a fraction
        of the run of a `rival` that needs so many."""
        from marco.kernels._nuts import Nuts  # see `warm_up`

        self._nuts, needed = Nuts(self._target, self._job.settings), math.inf
        for window in self._nuts.windows:
            if window.gradients > rival * (_BEST_EFFECTIVE if window.steps > _SETTLING else 2):
                return math.inf
            needed = window.gradients / window.effective
            if window.steps >= _TRIAL:
                return needed if window.diverging < _MOST_DIVERGING else math.inf
        return needed

    def warm_up(self) -> None:
        # A hierarchical joint has its mode far from its mass, so a fit there would only mislead.
        kernel = "nuts" if self._job.kernel == "auto" else self._job.kernel
        self._tuned = (
            self._nuts.tuned() if self._nuts else warm_up(kernel, self._target, self._job.settings)
        )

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
        return Report(
            kernel, reason, review(y, stats), {}, marginal, None, other, x_is_a_chain=True
        )


def _conditional_starts(job: Job) -> Starts:
    def with_x(seed: Any, chain: Any, attempt: Any, flat_y: jax.Array) -> jax.Array:
        key, y = key_at(seed, Stream.JOINT_START, chain, attempt), unflatten(job.layout.y, flat_y)
        return flatten((job.model.sample_conditional(key, y), y))

    complete = Batched(job.runtime, with_x, *[INDEX] * 3, job.flat_y, rows=8, key="joint start")

    def starts(chains: np.ndarray, attempt: int) -> np.ndarray:
        seeds, attempts = np.full_like(chains, job.settings.seed), np.full_like(chains, attempt)
        return complete(seeds, chains, attempts, job.starts(chains, attempt))

    return starts


def _own_starts(job: Job) -> Starts:
    def start(chain: int, attempt: int) -> np.ndarray:
        rng = np.random.default_rng([job.settings.seed, Stream.JOINT_START, chain, attempt])
        own = getattr(job.model.init, "x_on_host", None)
        return flatten_on_host(own(rng)) if own else rng.uniform(-1, 1, size(job.layout.x))

    return lambda chains, attempt: np.hstack(
        [[start(chain, attempt) for chain in chains], job.starts(chains, attempt)]
    )
