"""Draws of x from the factorisations that the chain on y has made anyway."""

from typing import Any

import jax
import numpy as np

from marco.core._keys import INDEX, Stream, key_at
from marco.core._model import PyTree
from marco.core._variables import flatten, unflatten
from marco.methods._job import Batches, Factored, Job


class ReusedFactor:
    """A kernel's `Factorisations`. Its draws are those that `draw_x` gives afterwards."""

    def __init__(self, job: Job, factored: Factored) -> None:
        self._job, runtime, like = job, job.runtime, job.layout.y

        @jax.jit
        def factorise(flat: jax.Array) -> tuple[jax.Array, PyTree]:
            return factored.factorise(unflatten(like, flat))

        def draw(seed: Any, chain: Any, step: Any, flat: jax.Array, factor: PyTree) -> jax.Array:
            key = key_at(seed, Stream.CONDITIONAL, chain, step)
            return flatten(factored.draw(key, unflatten(like, flat), factor))

        def start() -> tuple:
            first = runtime.start_compiling(factorise, job.flat_y, copies=runtime.workers)
            examples = *[INDEX] * 3, job.flat_y, jax.eval_shape(factorise, job.flat_y)[1]
            return first, runtime.start_compiling(draw, *examples, copies=runtime.workers)

        self._factorise, self._draw = runtime.keep("reuse", start)

    def factorise(self, position: np.ndarray) -> tuple[float, PyTree]:
        value, factor = self._factorise.result()(position)
        return float(value), factor

    def draw(self, chain: int, step: int, position: np.ndarray, factor: PyTree) -> np.ndarray:
        place = map(np.int64, (self._job.settings.seed, chain, step))
        return np.asarray(self._draw.result()(*place, position, factor))

    def at_empty_y(self) -> Batches:
        """One factorisation serves every draw."""
        reader = self._job.x_reader()
        self._job.runtime.finish_compiling()
        _, factor = self.factorise(np.zeros(0))

        def make(chains: np.ndarray, steps: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
            x = [self.draw(*place, factor) for place in zip(chains, steps, y, strict=True)]
            return reader.make(chains, steps, y, np.stack(x))

        return Batches(min(reader.rows, self._job.batch_size or 8), make)
