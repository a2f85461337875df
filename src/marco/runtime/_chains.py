"""Advance Markov chains on the device, many steps a call."""

import time
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._keys import INDEX, Stream, key_at
from marco.core._model import PyTree
from marco.core._variables import nbytes
from marco.runtime._batching import DEVICE_SHARE, free_device_bytes, put_row, vectorised
from marco.runtime._runtime import Runtime

# (key, carry, step number) -> (carry, what to record), for one chain
Step = Callable[[jax.Array, PyTree, jax.Array], tuple[PyTree, PyTree]]
# (chain, number of the first draw, records [draw, ...]); called from several threads
Emit = Callable[[int, int, PyTree], None]

SECONDS_PER_CALL = 0.5  # often enough for the progress bar and for Ctrl-C
MOST_STEPS = 1024
CPU_BUFFER_BYTES = 2**23


class Chains:
    """Chains in groups: a group is vectorised, and groups run side by side."""

    def __init__(
        self,
        runtime: Runtime,
        step: Step,
        carries: PyTree,
        seed: int,
        stream: Stream,
        lanes: int,
        key: Hashable,
    ) -> None:
        self._runtime, self._seed = runtime, np.int64(seed)
        self._count = count = len(jax.tree.leaves(carries)[0])
        self._lanes = lanes = max(n for n in range(1, min(lanes, count) + 1) if count % n == 0)
        self._carries = [
            jax.tree.map(lambda leaf, first=first: leaf[first : first + lanes], carries)
            for first in range(0, count, lanes)
        ]
        self._steps_done = 0
        self._capacity = MOST_STEPS
        step = jax.jit(step)

        def program(seed: Any, first: Any, start: Any, steps: Any, carry: PyTree) -> PyTree:
            def step_all(offset: Any, carry: PyTree) -> tuple[PyTree, PyTree]:
                def one(chain: jax.Array, carry: PyTree) -> tuple[PyTree, PyTree]:
                    return step(key_at(seed, stream, chain, start + offset), carry, start + offset)

                return vectorised(one, lanes)(first + jnp.arange(lanes), carry)

            def body(offset: jax.Array, both: PyTree) -> PyTree:
                carry, record = step_all(offset, both[0])
                return carry, put_row(both[1], record, offset)

            record = jax.eval_shape(step_all, steps, carry)[1]
            self._capacity = min(max(self._buffer_bytes() // nbytes(record), 1), MOST_STEPS)
            empty = jax.tree.map(lambda x: jnp.zeros((self._capacity, *x.shape), x.dtype), record)
            return jax.lax.fori_loop(0, steps, body, (carry, empty))

        def build() -> tuple[Callable[..., Any], int]:
            examples, copies = (*[INDEX] * 4, self._carries[0]), len(self._carries)
            return runtime.compile(program, *examples, copies=copies), self._capacity

        self._program, self._capacity = runtime.keep((key, count, lanes), build)

    def _buffer_bytes(self) -> int:
        if self._runtime.on_cpu:
            return CPU_BUFFER_BYTES
        return min(int(DEVICE_SHARE * free_device_bytes(self._runtime.device)), 2**27)

    def advance(self, steps: int, label: str, emit: Emit | None = None) -> None:
        """Take `steps` steps in every chain, and hand the records to `emit`."""
        done, chunk = 0, min(8, self._capacity)
        with self._runtime.bar(label, steps * self._count) as bar:
            while done < steps:
                chunk, began = min(chunk, steps - done), time.perf_counter()
                self._advance_chunk(done, chunk, emit)
                done += chunk
                bar.update(chunk * self._count)
                fitting = SECONDS_PER_CALL * chunk / max(time.perf_counter() - began, 1e-6)
                chunk = int(min(max(fitting, 4), self._capacity))

    def _advance_chunk(self, done: int, chunk: int, emit: Emit | None) -> None:
        def advance_group(group: int) -> PyTree:
            first = group * self._lanes
            where = (np.int64(first), np.int64(self._steps_done), np.int64(chunk))
            carry, records = self._program(self._seed, *where, self._carries[group])
            if emit is not None:
                records = jax.device_get(records)
                for lane in range(self._lanes):
                    emit(first + lane, done, jax.tree.map(lambda x, i=lane: x[:chunk, i], records))
            return jax.block_until_ready(carry)

        self._carries = self._runtime.map(advance_group, range(len(self._carries)))
        self._steps_done += chunk
