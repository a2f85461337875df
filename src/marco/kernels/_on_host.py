"""A `Target` whose values come from a Python function, for finding a mode and its shape."""

from collections.abc import Callable
from typing import Any

import numpy as np

from marco.kernels._target import Settings, Starts, Target
from marco.kernels.independence._laplace import Mode, find_modes
from marco.kernels.independence._newton import few_modes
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
        self._values, self._prefers_differences, self.costly = values, True, True

    def raw_values(self, points: np.ndarray) -> np.ndarray:
        return self._values(points)

    def values(self, points: np.ndarray, bar: Any = None) -> np.ndarray:
        found = self._values(points)
        return np.where(np.isfinite(found), found, -np.inf)

    def modes(self, settings: Settings) -> list[Mode]:
        """The heaviest first. If no search settles, there is one, which says so."""
        with np.errstate(all="ignore"):
            found = few_modes(self, settings, self.values)
            return found or find_modes(self, settings.chains, np.random.default_rng(settings.seed))
