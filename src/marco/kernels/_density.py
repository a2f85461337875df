"""A log density on flat vectors, which JAX traces or the host computes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from marco.runtime._batching import Batched, plan
from marco.runtime._runtime import Runtime

Values = Callable[[np.ndarray], np.ndarray]
Gradient = Literal["exact", "differences", "none"]

COSTLY = 1e9  # from this cost on, a fit is sparing with values
LOOP_COST = 1e6  # a guess, for a function whose loops hide its cost
HOST_POINTS = 512  # between updates of a progress bar


class Density(Protocol):
    """Points are the rows of a NumPy array. A value that is not finite is left as it is."""

    name: str  # of the model's function, for errors and for keeping programs
    dim: int
    cost: float  # roughly the operations in one value

    @property
    def gradient(self) -> Gradient:
        """What stands behind `gradients`."""

    @property
    def by_differences(self) -> bool:
        """Whether a fit does better to take its gradients from values."""

    def values(self, points: np.ndarray) -> np.ndarray: ...

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values too."""


@dataclass
class HostDensity:
    """Python functions of many points at once. Only kernels that run on the host can take it."""

    name: str
    dim: int
    evaluate: Values
    differentiate: Values | None = None
    cost: float = COSTLY

    @property
    def gradient(self) -> Gradient:
        return "none" if self.differentiate is None else "exact"

    @property
    def by_differences(self) -> bool:
        return self.differentiate is None

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.differentiate is not None
        return self.evaluate(points), self.differentiate(points)


class TracedDensity:
    """A JAX function of one point. Its programs are compiled when they are first used.

    Args:
        runtime: The services of this call.
        name: See `Density`.
        function: Of one flat vector.
        dim: That vector's length.
        total: About how many values will be wanted.
        cost: By default it is read from the trace.
        by_differences: Differences are accurate, and cheaper than compiling a gradient.
        gradient: "differences" if that is how `function` differentiates itself.
        compiled: Gives the values with nothing more to compile.
    """

    def __init__(
        self,
        runtime: Runtime,
        name: str,
        function: Callable[[jax.Array], Any],
        dim: int,
        total: int = 1,
        *,
        cost: float | None = None,
        by_differences: bool = False,
        gradient: Gradient = "exact",
        compiled: Values | None = None,
    ) -> None:
        self.name, self.dim, self._runtime, self._total = name, dim, runtime, total
        self._by_differences, self._gradient, self._compiled = by_differences, gradient, compiled
        self.function = jax.jit(lambda point: jnp.asarray(function(point), float))
        self._point = jax.ShapeDtypeStruct((dim,), np.float64)
        planned = plan(runtime, self.function, self._point, key=name)
        self.lanes = planned.lanes
        self.cost = cost or (planned.work if planned.work < np.inf else LOOP_COST)
        self._value_program: Batched | None = None

    @property
    def gradient(self) -> Gradient:
        is_known = self._gradient == "differences" or isinstance(self._gradient_program, Batched)
        return self._gradient if is_known else "none"

    @property
    def by_differences(self) -> bool:
        return self._by_differences or self.gradient != "exact"

    def start_compiling(self) -> None:
        """The program for values, in the background."""
        if self._value_program is None and self._compiled is None:
            rows = 1 if self.cost >= COSTLY else None  # so that a few points use every core
            self._value_program = Batched(
                self._runtime,
                self.function,
                self._point,
                rows=rows,
                total=self._total,
                key=self.name,
            )

    def values(self, points: np.ndarray) -> np.ndarray:
        progress = self._runtime.progress
        if self._compiled is not None:
            found = []
            for part in np.split(points, range(HOST_POINTS, len(points), HOST_POINTS)):
                found.append(self._compiled(part))
                progress.update(len(part))
            return np.concatenate(found)
        both = vars(self).get("_gradient_program")
        if self._value_program is None and isinstance(both, Batched):
            return both(points)[0]  # for a kernel that has no other use for values
        self.start_compiling()
        assert self._value_program is not None
        return self._value_program(points, bar=progress)

    def gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        program = self._gradient_program
        if isinstance(program, Exception):
            raise ValueError(
                f'JAX cannot differentiate `{self.name}`. kernel="independence" and kernel="rwm" '
                f"need no gradient. JAX said: {program}"
            ) from program
        return program(points)

    @cached_property
    def _gradient_program(self) -> Batched | Exception:
        def both(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, pull_back = jax.vjp(self.function, point)
            return value, pull_back(jnp.isfinite(value).astype(float))[0]

        try:
            return Batched(self._runtime, both, self._point, rows=8, key=(self.name, "gradient"))
        except (ValueError, NotImplementedError) as error:
            return error.with_traceback(None)
