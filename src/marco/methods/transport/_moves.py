"""The one program that the chain needs, and the Newton steps that are made of it."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from marco.runtime._runtime import Runtime, in_background
from marco.runtime._xla import ONE_THREAD, QUICKER_CODEGEN, supported

MOST_NEWTON_STEPS = 60


class Controls(NamedTuple):
    steps: Any = 0.0  # of the leapfrog in z
    angle: Any = 0.0  # of each
    threshold: Any = -np.inf  # none is taken unless the height at the start is above this
    known: Any = False  # whether the state that is passed is this stand's factorisation


class Moved(NamedTuple):
    # The height at the start and at the end, and the trajectory's log acceptance ratio. A height
    # is the log density of (y, z) plus |z|² / 2. At the mode and z = 0, it is Laplace's log p(y).
    numbers: Any
    anchor: Any  # a cautious step toward η at the start: for z = 0, a step of Newton's method
    x: Any  # at the start, flat
    end_z: Any
    end_x: Any
    state: Any  # the factorisation, if the solver can restore one


class Transport(NamedTuple):
    """What the route supplies."""

    size: int  # of z
    rows: int  # of an anchor. One that starts with NaN stands for each row's own guess.
    state_like: Any
    move: Callable[..., Moved]  # (*stand, z, momentum, the controls as an array, state)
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
        blank = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), transport.state_like)
        self._blank, controls = jax.device_put(blank), np.array(Controls(), float)
        examples = *self.unseen(np.zeros(dim)), self.zeros, self.zeros, controls, blank
        self._runtime = runtime
        self._program = runtime.keep("transport", lambda: _start(runtime, transport.move, examples))

    def wait(self) -> None:
        self._runtime.ready(self._program)

    def __call__(
        self, stand: Stand, z: np.ndarray, momentum: Any, controls: Controls, state: Any = None
    ) -> Moved:
        """`state` is that of an earlier call with this stand."""
        packed = np.array(controls._replace(known=state is not None), float)
        state = self._blank if state is None else state
        *arrays, state = self._program.result()(*stand, z, momentum, packed, state)
        return Moved._make([*map(np.asarray, arrays), state])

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


def _start(runtime: Runtime, move: Callable[..., Moved], examples: tuple) -> Future:
    """Through `jit`: a program that calls back to the host, if compiled ahead of time, is
    dispatched in Python, which takes as long as a small factorisation."""
    options = supported(QUICKER_CODEGEN | ONE_THREAD) if runtime.on_cpu else None
    program = jax.jit(move, compiler_options=options)

    def first_call() -> Callable[..., Moved]:
        jax.block_until_ready(program(*examples))
        return program

    with runtime.phase("compile"):
        program.trace(*examples)
    return in_background(first_call)
