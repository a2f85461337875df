"""Apply a function of one point to many, in batches that suit the device."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from marco._model import PyTree
from marco._runtime import Runtime

# On a CPU, vectorising pays only while a batch's arrays stay in the first-level cache.
CPU_VECTOR_ELEMENTS = 4096
CPU_BLOCK_BYTES = 2**21  # the allocator recycles buffers this small, which saves page faults
CPU_BLOCK_ELEMENTS = 2**22
MOST_ROWS = {"cpu": 512, "accelerator": 2**15}
DEVICE_SHARE = 0.25


def nbytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def free_device_bytes(device: Any) -> int:
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", 2**32) - stats.get("bytes_in_use", 0)


def _array_sizes(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            yield math.prod(getattr(variable.aval, "shape", ()))
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from _array_sizes(inner)


def plan(runtime: Runtime, function: Callable[..., Any], *point: Any) -> tuple[int, int]:
    """(lanes, rows): how many points to vectorise over, and how many to give one call.

    Neither depends on the number of cores, so results don't either.
    """
    with runtime.phase("compile"):
        jaxpr, output = jax.make_jaxpr(function, return_shape=True)(*point)
    sizes = [1, *_array_sizes(jaxpr)]
    if not runtime.on_cpu:
        # As if no intermediate array were ever freed, and each were complex.
        fitting = DEVICE_SHARE * free_device_bytes(runtime.device) // (16 * sum(sizes))
        lanes = _power_of_two(fitting, MOST_ROWS["accelerator"])
        return lanes, lanes
    fitting = min(CPU_BLOCK_BYTES // max(nbytes(output), 1), CPU_BLOCK_ELEMENTS // max(sizes))
    rows = _power_of_two(fitting, MOST_ROWS["cpu"])
    return _power_of_two(CPU_VECTOR_ELEMENTS // max(sizes), rows), rows


def _power_of_two(size: float, most: int) -> int:
    return 1 << (int(min(max(size, 1), most)).bit_length() - 1)


def vectorised(function: Callable[..., Any], lanes: int) -> Callable[..., Any]:
    """`jax.vmap`, except that a single lane keeps its branches and loops real."""
    if lanes > 1:
        return jax.vmap(function)

    def single(*arguments: Any) -> Any:
        result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
        return jax.tree.map(lambda leaf: leaf[None], result)

    return single


class Batched:
    """A function of one point, compiled once for any number of points."""

    def __init__(
        self,
        runtime: Runtime,
        function: Callable[..., Any],
        *point: Any,
        rows: int | None = None,
    ) -> None:
        function = jax.jit(function)  # traced once for the plan and the program
        lanes, self.rows = plan(runtime, function, *point)
        if rows is not None:
            lanes, self.rows = min(lanes, rows), rows
        self._runtime, self._lanes = runtime, lanes
        self._groups = groups = -(-self.rows // lanes)
        apply = vectorised(function, lanes)

        def program(count: jax.Array, points: PyTree) -> PyTree:
            def at(group: Any) -> PyTree:
                return apply(*jax.tree.map(lambda leaf: leaf[group], points))

            def fill(group: jax.Array, results: PyTree) -> PyTree:
                return jax.tree.map(lambda all_, one: all_.at[group].set(one), results, at(group))

            empty = jax.tree.map(
                lambda leaf: jnp.zeros((groups, *leaf.shape), leaf.dtype), jax.eval_shape(at, 0)
            )
            return jax.lax.fori_loop(0, count, fill, empty)

        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((groups, lanes, *leaf.shape), leaf.dtype), point
        )
        self._program = runtime.compile(program, np.int64(0), shapes)

    def block(self, *points: Any) -> PyTree:
        """The results, as NumPy arrays, for at most `rows` points."""
        count = len(jax.tree.leaves(points)[0])
        padded = np.minimum(np.arange(self._groups * self._lanes), count - 1)
        padded = padded.reshape(self._groups, self._lanes)
        results = self._program(
            np.int64(-(-count // self._lanes)), jax.tree.map(lambda leaf: leaf[padded], points)
        )
        return jax.tree.map(
            lambda leaf: np.asarray(leaf).reshape(padded.size, *leaf.shape[2:])[:count], results
        )

    def __call__(self, *points: Any, bar: tqdm | None = None) -> PyTree:
        count = len(jax.tree.leaves(points)[0])

        def block_at(start: int) -> PyTree:
            block = self.block(*jax.tree.map(lambda leaf: leaf[start : start + self.rows], points))
            if bar is not None:
                bar.update(min(self.rows, count - start))
            return block

        blocks = self._runtime.map(block_at, range(0, count, self.rows))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
