"""Apply a function of one point to many, in batches that suit the device."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from marco.core._model import PyTree
from marco.core._variables import nbytes
from marco.runtime._runtime import Load, Runtime
from marco.runtime._traces import nested

# On a CPU, vectorising pays only while a batch's arrays stay in the first-level cache.
CPU_VECTOR_ELEMENTS = 4096
CPU_BLOCK_BYTES = 2**21  # the allocator recycles buffers this small, which saves page faults
CPU_BLOCK_ELEMENTS = 2**22
MOST_ROWS = {"cpu": 512, "accelerator": 2**15}
DEVICE_SHARE = 0.25
# A call on an accelerator computes a whole number of such groups, and most calls bring few points.
DEVICE_LANES = 32
LIGHT_WORK = 1e8  # numbers that unoptimised code computes in the time that optimising takes
HEAVY_WORK = 2e9  # from here, the newer code generator saves more than it costs
FEWEST_POINTS = 4000
LAPACK_CALLS = {"cholesky", "triangular_solve", "lu", "qr", "eig", "eigh", "svd", "schur"}
ONE_AT_A_TIME = {"buffer_callback", "pure_callback", "custom_vmap_call"}
LAPACK_WORK = 5000  # well below where jaxlib starts to split


def free_device_bytes(device: Any) -> int:
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", 2**32) - stats.get("bytes_in_use", 0)


def _splits_lapack_work(equation: Any, lanes: int) -> bool:
    """Whether XLA may spread this factorisation's batch over its own threads, and wait for them."""
    if equation.primitive.name not in LAPACK_CALLS:
        return False
    shapes = [variable.aval.shape for variable in equation.invars]
    batch = lanes * math.prod(shapes[0][:-2])
    return batch > 1 and batch * max(max(shape[-2:]) for shape in shapes) ** 3 > LAPACK_WORK


class BatchPlan(NamedTuple):
    """Nothing here depends on the number of cores, so results don't either."""

    lanes: int  # points to vectorise over
    rows: int  # points to give one call
    work: float = math.inf  # numbers computed for each point
    iterated: int = 0  # those of one pass through the loops whose length is not fixed
    serial: bool = False

    def load(self, points: int) -> Load:
        if self.work * max(points, FEWEST_POINTS) < LIGHT_WORK:
            return "light"
        return "heavy" if self.iterated * points > HEAVY_WORK else "usual"


def plan(
    runtime: Runtime, function: Callable[..., Any], *point: Any, key: Hashable = None
) -> BatchPlan:
    found = runtime.keep(key and ("plan", key), lambda: _plan(runtime, function, point))
    if found.serial:
        runtime.workers = 1  # two such programs at once can hold every thread, and wait for ever
    return found


def _plan(runtime: Runtime, function: Callable[..., Any], point: tuple) -> BatchPlan:
    with runtime.phase("compile"):
        jaxpr, output = jax.make_jaxpr(function, return_shape=True)(*point)
    equations = _equations(jaxpr)
    sizes = [1, *_sizes(equations)]
    # The host takes one point at a time, and a rule of its own for a batch is not compiled.
    alone = any(equation.primitive.name in ONE_AT_A_TIME for equation in equations)
    if not runtime.on_cpu:
        # As if no intermediate array were ever freed, and each were complex.
        fitting = DEVICE_SHARE * free_device_bytes(runtime.device) // (16 * sum(sizes))
        rows = _power_of_two(fitting, MOST_ROWS["accelerator"])
        return BatchPlan(1 if alone else rows, rows)
    fitting = min(CPU_BLOCK_BYTES // max(nbytes(output), 1), CPU_BLOCK_ELEMENTS // max(sizes))
    rows = _power_of_two(fitting, MOST_ROWS["cpu"])
    lanes = 1 if alone else _power_of_two(CPU_VECTOR_ELEMENTS // max(sizes), rows)
    if any(_splits_lapack_work(equation, lanes) for equation in equations):
        lanes = 1  # LAPACK gains nothing from a batch, and one matrix at a time suits every core
    loops = any(equation.primitive.name in ("scan", "while") for equation in equations)
    serial = any(_splits_lapack_work(equation, lanes) for equation in equations)
    bodies = [one.params["body_jaxpr"] for one in equations if one.primitive.name == "while"]
    iterated = sum(sum(_sizes(_equations(body))) for body in bodies)
    return BatchPlan(lanes, rows, math.inf if loops else sum(sizes), iterated, serial)


def _equations(jaxpr: Any) -> list[Any]:
    return [equation for inner in nested(jaxpr) for equation in inner.eqns]


def _sizes(equations: list[Any]) -> list[int]:
    results = [variable.aval for equation in equations for variable in equation.outvars]
    return [math.prod(getattr(result, "shape", ())) for result in results]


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


def put_row(buffers: PyTree, values: PyTree, row: jax.Array) -> PyTree:
    """`.at[row].set`, less its check of the bounds, which reads the old row too."""
    return jax.tree.map(
        lambda buffer, value: jax.lax.dynamic_update_index_in_dim(buffer, value, row, 0),
        buffers,
        values,
    )


def _in_groups(function: Callable[..., Any], count: jax.Array, points: PyTree) -> PyTree:
    """Of points [group, lane, ...], in the first `count` groups."""
    groups, lanes = jax.tree.leaves(points)[0].shape[:2]
    apply = jax.jit(vectorised(function, lanes))

    def at(group: Any) -> PyTree:
        return apply(*jax.tree.map(lambda leaf: leaf[group], points))

    def fill(group: jax.Array, results: PyTree) -> PyTree:
        return put_row(results, at(group), group)

    empty = jax.tree.map(
        lambda leaf: jnp.zeros((groups, *leaf.shape), leaf.dtype), jax.eval_shape(at, 0)
    )
    return jax.lax.fori_loop(0, count, fill, empty)


class Batched:
    """A function of one point, compiled once for any number of points, such as `total`.

    It compiles in the background until its first use, and is kept for the model under `key`.
    """

    def __init__(
        self,
        runtime: Runtime,
        function: Callable[..., Any],
        *point: Any,
        rows: int | None = None,
        total: int = 1,
        key: Hashable = None,
    ) -> None:
        function = jax.jit(function)  # traced once for the plan and the program
        planned = plan(runtime, function, *point, key=key)
        lanes, self.rows, load = planned.lanes, planned.rows, planned.load(total)
        if not runtime.on_cpu:
            lanes, self.rows = (
                min(lanes, DEVICE_LANES),
                min(self.rows, max(total, MOST_ROWS["cpu"])),
            )
        if rows is not None:
            lanes, self.rows = min(lanes, rows), rows
        self._runtime, self._lanes = runtime, lanes
        self._groups = groups = -(-self.rows // lanes)
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((groups, lanes, *leaf.shape), leaf.dtype), point
        )
        copies = min(total // self.rows, runtime.workers)
        outer = {"around": (_in_groups,), "outer_examples": (np.int64(0), shapes)}
        self._program = runtime.keep(
            key and (key, self.rows, copies, load),
            lambda: runtime.start_compiling(function, *point, copies=copies, load=load, **outer),
        )

    def wait(self) -> None:
        """Call this before `block` runs on several threads."""
        self._runtime.ready(self._program)

    def block(self, *points: Any) -> PyTree:
        """The results, as NumPy arrays, for at most `rows` points."""
        count = len(jax.tree.leaves(points)[0])
        padded = np.minimum(np.arange(self._groups * self._lanes), count - 1)
        padded = padded.reshape(self._groups, self._lanes)
        results = self._runtime.ready(self._program)(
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

        self.wait()
        blocks = self._runtime.map(block_at, range(0, count, self.rows))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
