"""Exact draws of x for a finished chain on y."""

from functools import partial
from typing import Any

import jax
import numpy as np

from marco.core._keys import INDEX, Stream, key_at
from marco.core._variables import unflatten
from marco.methods._job import Job, as_rows
from marco.runtime._batching import Batched


def draw_x(job: Job, seed: Any, chain: Any, step: Any, flat_y: jax.Array) -> dict[str, jax.Array]:
    y = unflatten(job.layout.y, flat_y)
    x = job.model.sample_conditional(key_at(seed, Stream.CONDITIONAL, chain, step), y)
    return job.read_x((seed, chain, step), x, y)


def x_program(job: Job) -> Batched:
    total = job.settings.chains * job.settings.draws
    return Batched(
        job.runtime,
        partial(draw_x, job),
        *[INDEX] * 3,
        job.flat_y,
        rows=job.batch_size and min(job.batch_size, total),
        total=total,
        key=("draw x", job.layout.groups),
    )


def draw_in_batches(job: Job, y: np.ndarray, fresh: np.ndarray) -> None:
    """Store a new x wherever `fresh[chain, draw]` holds, and the previous x elsewhere."""
    rows, y_rows = np.flatnonzero(fresh), as_rows(y)
    repeats = np.diff(rows, append=fresh.size)
    batched = x_program(job)
    batched.wait()

    def store_block(start: int) -> None:
        block = slice(start, start + batched.rows)
        here = rows[block]
        seeds = np.full(len(here), job.settings.seed)
        x = batched.block(seeds, *np.divmod(here, job.settings.draws), y_rows[here])
        source = np.repeat(np.arange(len(here)), repeats[block])
        if len(source) == len(here):
            job.storage.write(here[0], x)
        else:  # in pieces, since a stuck chain repeats one x without bound
            for first in range(0, len(source), batched.rows):
                piece = source[first : first + batched.rows]
                job.storage.write(here[0] + first, {name: x[name][piece] for name in x})
        bar.update(len(source))

    with job.runtime.phase("conditional"), job.runtime.bar("drawing x", fresh.size) as bar:
        job.runtime.map(store_block, range(0, len(rows), batched.rows))
