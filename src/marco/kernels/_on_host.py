"""A `Target` whose values come from a Python function, for finding a mode and its shape."""

from collections.abc import Callable
from typing import Any

import numpy as np

from marco.kernels._target import Starts, Target
from marco.kernels.independence._laplace import Mode, _climb, _survey
from marco.runtime._runtime import Runtime


class HostTarget(Target):
    """It has no JAX function, so only what needs values alone can use it."""

    def __init__(
        self,
        runtime: Runtime,
        name: str,
        values: Callable[[np.ndarray], np.ndarray],
        dim: int,
        draw_starts: Starts,
    ) -> None:
        self.runtime, self.name, self.dim, self._draw_starts = runtime, name, dim, draw_starts
        self._values, self._prefers_differences = values, True

    def raw_values(self, points: np.ndarray) -> np.ndarray:
        return self._values(points)

    def values(self, points: np.ndarray, bar: Any = None) -> np.ndarray:
        found = self._values(points)
        return np.where(np.isfinite(found), found, -np.inf)


def nearest_mode(target: Target, start: np.ndarray) -> Mode:
    with np.errstate(all="ignore"):
        return _survey(target, _climb(target, start, np.eye(target.dim))[0])
