"""Exact draws of x for a finished chain on y."""

from functools import partial
from typing import Any

import jax

from marco.core._keys import Stream, key_at
from marco.core._variables import unflatten
from marco.methods._job import Batches, Job
from marco.methods._reuse import ReusedFactor


def draw_x(job: Job, seed: Any, chain: Any, step: Any, flat_y: jax.Array) -> dict[str, jax.Array]:
    y = unflatten(job.layout.y, flat_y)
    x = job.model.sample_conditional(key_at(seed, Stream.CONDITIONAL, chain, step), y)
    return job.read_x((seed, chain, step), x, y)


def conditional_of(job: Job) -> Batches:
    """It starts to compile."""
    strategy = job.strategy
    if strategy.conditional is not None:
        return strategy.conditional(job)
    if strategy.factored and not job.dim:
        return ReusedFactor(job, strategy.factored).at_empty_y()
    rows, key = job.batch_size and min(job.batch_size, job.total), ("draw x", job.layout.groups)
    return job.batches(partial(draw_x, job), job.flat_y, rows=rows, key=key)
