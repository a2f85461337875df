"""Draws of x from the factorisations that the chain on y has made anyway."""

from typing import Any

import jax
import numpy as np

from marco.core._keys import INDEX, Stream, key_at
from marco.core._model import Factored, PyTree
from marco.core._variables import unflatten
from marco.methods._job import Job


class Riding:
    """A `Rider`. Its draws are those that `draw_x` gives afterwards."""

    def __init__(self, job: Job, factored: Factored) -> None:
        runtime, like = job.runtime, job.layout.y
        self._job, self.used = job, False

        @jax.jit
        def factorise(flat: jax.Array) -> tuple[jax.Array, PyTree]:
            return factored.factorise(unflatten(like, flat))

        def draw(seed: Any, chain: Any, step: Any, flat: jax.Array, state: PyTree) -> dict:
            y, key = unflatten(like, flat), key_at(seed, Stream.CONDITIONAL, chain, step)
            return job.read_x((seed, chain, step), factored.draw(key, y, state), y)

        def start_draw() -> Any:
            state = jax.eval_shape(factorise, job.flat_y)[1]
            return runtime.start_compiling(draw, *[INDEX] * 3, job.flat_y, state, copies=copies)

        copies = runtime.workers
        self._factorise = runtime.keep(
            "factorise", lambda: runtime.start_compiling(factorise, job.flat_y, copies=copies)
        )
        self._draw = runtime.keep(("draw from a factor", job.layout.groups), start_draw)

    def factorise(self, position: np.ndarray) -> tuple[float, PyTree]:
        value, state = self._factorise.result()(position)
        return float(value), state

    def visit(self, chain: int, step: int, position: np.ndarray, state: PyTree) -> None:
        settings, self.used = self._job.settings, True
        if step < settings.draws:
            place = map(np.int64, (settings.seed, chain, step))
            x = self._draw.result()(*place, position, state)
            rows = {name: np.asarray(value)[None] for name, value in x.items()}
            self._job.storage.write(chain * settings.draws + step, rows)
