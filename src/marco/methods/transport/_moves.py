"""The one program that the chain needs, and the Newton steps that are made of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from marco.runtime._runtime import Runtime

MOST_NEWTON_STEPS = 60


class Controls(NamedTuple):
    steps: Any = 0.0  # of the leapfrog in z
    angle: Any = 0.0  # of each
    threshold: Any = -np.inf  # none is taken unless the height at the start is above this


class Moved(NamedTuple):
    # The height at the start and at the end, and the trajectory's log acceptance ratio. A height
    # is the log density of (y, z) plus |z|² / 2. At the mode and z = 0, it is Laplace's log p(y).
    numbers: Any
    anchor: Any  # a cautious step toward η at the start: for z = 0, a step of Newton's method
    x: Any  # at the start, flat
    end_z: Any
    end_x: Any


class Transport(NamedTuple):
    """What the route supplies."""

    size: int  # of z
    rows: int  # of an anchor. One that starts with NaN stands for each row's own guess.
    move: Callable[..., Moved]  # (flat y, anchor, variance, z, momentum, the controls as an array)
    check: Callable[[np.ndarray, np.ndarray], None]  # raises if the density is wrong at (x, y)
    describe: Callable[[int], str]  # an element of x


class Stand(NamedTuple):
    """What fixes the change of variables."""

    y: np.ndarray
    anchor: np.ndarray
    variance: np.ndarray


class Moves:
    """Compiles in the background until `wait` is called."""

    def __init__(self, transport: Transport, runtime: Runtime, dim: int) -> None:
        self.zeros, self.no_anchor = np.zeros(transport.size), np.full(transport.rows, np.nan)
        self.no_variance = np.zeros(transport.rows)
        examples = *self.unseen(np.zeros(dim)), self.zeros, self.zeros, np.array(Controls())
        self._runtime, copies = runtime, runtime.workers
        self._program = runtime.keep(
            "transport", lambda: runtime.start_compiling(transport.move, *examples, copies=copies)
        )

    def wait(self) -> None:
        self._runtime.ready(self._program)

    def __call__(
        self, stand: Stand, z: np.ndarray, momentum: np.ndarray, controls: Controls
    ) -> Moved:
        moved = self._program.result()(*stand, z, momentum, np.array(controls, float))
        return Moved(*map(np.asarray, moved))

    def unseen(self, y: np.ndarray) -> Stand:
        return Stand(y, self.no_anchor, self.no_variance)

    def newton(self, stand: Stand) -> tuple[Stand, Moved]:
        moved = self(stand, self.zeros, self.zeros, Controls())
        return stand._replace(anchor=moved.anchor), moved

    def mode(self, stand: Stand, tolerance: float) -> tuple[Moved, bool]:
        """The last Newton step, and whether it changed no η by `tolerance`."""
        for _ in range(MOST_NEWTON_STEPS):
            before, (stand, moved) = stand.anchor, self.newton(stand)
            finite = bool(np.isfinite(stand.anchor).all())
            if not finite or np.abs(stand.anchor - before).max() <= tolerance:
                return moved, finite
        return moved, False
