"""Advance Markov chains on the device, many steps a call."""

import time
from collections.abc import Callable, Hashable
from itertools import pairwise
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._keys import INDEX, Stream, key_at
from marco.core._model import PyTree
from marco.core._variables import nbytes
from marco.runtime._batching import DEVICE_SHARE, free_device_bytes, put_row, vectorised
from marco.runtime._runtime import Load, Runtime

# (key, carry, step number) -> (carry, what to record), for one chain
Step = Callable[[jax.Array, PyTree, jax.Array], tuple[PyTree, PyTree]]

SECONDS_PER_BLOCK = 1.0  # often enough for the progress bar and for Ctrl-C
FEWEST_STEPS, MOST_STEPS = 4, 1024
CPU_BUFFER_BYTES = 2**23


def in_blocks(total: int, take: Callable[[int, int], int]) -> None:
    """Take `total` steps, about a second's worth at a time. `take(done, steps)` says how many."""
    done, steps = 0, FEWEST_STEPS
    while done < total:
        began = time.perf_counter()
        done += (taken := take(done, min(steps, total - done)))
        fitting = SECONDS_PER_BLOCK * taken / max(time.perf_counter() - began, 1e-6)
        steps = int(max(fitting, FEWEST_STEPS))


def _joined(*pieces: np.ndarray) -> np.ndarray:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


class CompiledChains:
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
        load: Load = "usual",
    ) -> None:
        self._runtime, self._seed = runtime, np.int64(seed)
        count = len(jax.tree.leaves(carries)[0])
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
            carry, records = jax.lax.fori_loop(0, steps, body, (carry, empty))
            spans = pairwise([*self._piece_starts(), self._capacity])
            return carry, [jax.tree.map(itemgetter(slice(*span)), records) for span in spans]

        def build() -> tuple[Callable[..., Any], int]:
            examples, copies = (*[INDEX] * 4, self._carries[0]), len(self._carries)
            started = runtime.start_compiling(program, *examples, copies=copies, load=load)
            return runtime.ready(started), self._capacity

        self._program, self._capacity = runtime.keep((key, count, lanes), build)

    def _buffer_bytes(self) -> int:
        if self._runtime.on_cpu:
            return CPU_BUFFER_BYTES
        return min(int(DEVICE_SHARE * free_device_bytes(self._runtime.device)), 2**27)

    def _piece_starts(self) -> list[int]:
        """An accelerator's records come in pieces, so that the empty ones need not be copied."""
        doubling = [FEWEST_STEPS << power for power in range(MOST_STEPS.bit_length())]
        return [0, *(n for n in doubling if n < self._capacity and not self._runtime.on_cpu)]

    def advance(self, steps: int) -> list[PyTree]:
        """Each chain's records [step, ...], for as many of `steps` as one call can hold."""
        steps, groups = self._call(steps)
        filled = sum(start < steps for start in self._piece_starts())
        fetched = jax.device_get([pieces[:filled] for pieces in groups])
        return [
            jax.tree.map(lambda x, lane=lane: x[:steps, lane], records)
            for records in (jax.tree.map(_joined, *pieces) for pieces in fetched)
            for lane in range(self._lanes)
        ]

    def replace(self, **fields: Any) -> None:
        """Give every chain these values, in a carry that is a named tuple."""
        each = jax.tree.map(lambda leaf: np.stack([leaf] * self._lanes), fields)
        self._carries = [carry._replace(**each) for carry in self._carries]

    def skip(self, steps: int) -> int:
        """`advance`, which only says how many steps it took."""
        return self._call(steps)[0]

    def _call(self, steps: int) -> tuple[int, list[PyTree]]:
        steps = min(steps, self._capacity)

        def advance_group(group: int) -> PyTree:
            where = map(np.int64, (group * self._lanes, self._steps_done, steps))
            return jax.block_until_ready(self._program(self._seed, *where, self._carries[group]))

        results = self._runtime.map(advance_group, range(len(self._carries)))
        self._carries = [carry for carry, _ in results]
        self._steps_done += steps
        return steps, [records for _, records in results]
