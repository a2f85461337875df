"""The joint sampler: the kernel moves x and y together, from a start with x ~ p(x | y)."""

from typing import Any

import jax
import numpy as np

from marco.core._keys import Stream, key_at
from marco.core._variables import flatten, size, unflatten, x_variables
from marco.kernels._target import Target
from marco.methods._job import Job, Run, run_kernel
from marco.runtime._batching import Batched


def run(job: Job) -> Run:
    model, like, x_size = job.model, (job.layout.x, job.layout.y), size(job.layout.x)
    log_joint = model.log_joint
    assert log_joint is not None

    def start(seed: Any, chain: Any, attempt: Any) -> jax.Array:
        y = job.start(seed, chain, attempt)
        x = model.sample_conditional(key_at(seed, Stream.JOINT_START, chain, attempt), y)
        return flatten((x, y))

    def read_x(positions: Any) -> dict[str, Any]:
        return x_variables(model, *unflatten(like, positions))

    read_block = read_x
    if job.layout.x_variables and model._readout.conditional is not None:
        point = jax.ShapeDtypeStruct((size(like),), np.float64)
        read_block = Batched(job.runtime, read_x, point)  # type: ignore[assignment]

    def take_y(row: int, positions: np.ndarray) -> np.ndarray:
        if job.layout.x_variables:
            job.storage.write(row, read_block(positions))
        return positions[:, x_size:]

    target = Target(
        job.runtime,
        "log_joint",
        lambda flat: log_joint(*unflatten(like, flat)),
        start,
        job.settings,
    )
    if job.kernel != "auto":
        return run_kernel(job, job.kernel, target, take_y)
    # A hierarchical joint has its mode far from its mass, so a fit there would only mislead.
    return run_kernel(job, "nuts", target, take_y)._replace(
        reason="on the joint, auto always runs NUTS"
    )
