"""The joint sampler: the kernel moves x and y together, from a start with x ~ p(x | y)."""

from typing import Any

import jax
import numpy as np

from marco.core._keys import INDEX, Stream, key_at
from marco.core._variables import flatten, named, size, unflatten
from marco.kernels._target import Target
from marco.methods._job import Job, Run, marginal_target, run_kernel
from marco.runtime._batching import Batched


def run(job: Job) -> Run:
    model, like, x_size = job.model, (job.layout.x, job.layout.y), size(job.layout.x)
    log_joint = model.log_joint
    assert log_joint is not None
    seed, runtime = job.settings.seed, job.runtime

    def with_x(seed: Any, chain: Any, attempt: Any, flat_y: jax.Array) -> jax.Array:
        y = unflatten(job.layout.y, flat_y)
        x = model.sample_conditional(key_at(seed, Stream.JOINT_START, chain, attempt), y)
        return flatten((x, y))

    complete = Batched(runtime, with_x, *[INDEX] * 3, job.flat_y, rows=8, key="joint start")

    def starts(chains: np.ndarray, attempt: int) -> np.ndarray:
        seeds, attempts = np.full_like(chains, seed), np.full_like(chains, attempt)
        return complete(seeds, chains, attempts, job.starts(chains, attempt))

    def read_x(seed: Any, chain: Any, step: Any, position: Any) -> dict[str, Any]:
        return job.read_x((seed, chain, step), *unflatten(like, position))

    read_block = None
    if job.layout.x_variables and model._readout.conditional is not None:
        point, key = jax.ShapeDtypeStruct((size(like),), np.float64), ("read x", job.layout.groups)
        read_block = Batched(runtime, read_x, *[INDEX] * 3, point, key=key)

    def take_y(row: int, positions: np.ndarray) -> np.ndarray:
        if read_block is not None:
            places = np.divmod(row + np.arange(len(positions)), job.settings.draws)
            job.storage.write(row, read_block(np.full(len(positions), seed), *places, positions))
        elif job.layout.x_variables:
            job.storage.write(row, named("x", unflatten(like, positions)[0]))
        return positions[:, x_size:]

    def log_density(flat: jax.Array) -> Any:
        return log_joint(*unflatten(like, flat))

    target = Target(runtime, "log_joint", log_density, size(like), starts, job.settings)
    marginal = None
    if model._origin.flat and size(job.layout.y):
        marginal = marginal_target(model, job.layout.y, runtime, job.starts, job.settings)
    job.meanwhile()
    if job.kernel != "auto":
        return run_kernel(job, job.kernel, target, take_y, marginal)
    # A hierarchical joint has its mode far from its mass, so a fit there would only mislead.
    return run_kernel(job, "nuts", target, take_y, marginal)._replace(
        reason="on the joint, auto always runs NUTS"
    )
