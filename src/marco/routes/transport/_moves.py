"""The one program that the chain needs, and the Newton steps that are made of it."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from marco.routes.transport._steps import (
    STAY,
    Dice,
    Forecast,
    Here,
    Move,
    Offer,
    Outcome,
    Record,
    Stand,
    Task,
    take_steps,
)
from marco.runtime._runtime import Runtime, in_background
from marco.runtime._xla import ONE_THREAD, QUICKER_CODEGEN, supported

_MOST_NEWTON_STEPS = 60
_CALL_NUMBERS, _MOST_STEPS = 2**16, 32  # a call takes as many steps as keep its arrays small


class Transport(NamedTuple):
    """What the route supplies."""

    size: int  # of z
    x_size: int
    rows: int  # of an anchor. One that starts with NaN stands for each row's own guess.
    state_like: Any
    move: Move
    check: Callable[[np.ndarray, np.ndarray], None]  # raises if the density is wrong at (x, y)
    describe: Callable[[int], str]  # an element of x


class Seen(NamedTuple):
    """At z = 0."""

    height: float
    anchor: np.ndarray  # after a step of Newton's method
    x: np.ndarray
    change: float  # the most that this step moved an η: infinite, if one is not finite


class Moves:
    """Compiles in the background until `wait` is called."""

    def __init__(self, transport: Transport, runtime: Runtime, dim: int) -> None:
        size, rows = transport.size, transport.rows
        self.zeros, self.no_anchor = np.zeros(size), np.full(rows, np.nan)
        self.no_variance = np.zeros(rows)
        self.most_steps = int(np.clip(_CALL_NUMBERS // max(size, rows), 1, _MOST_STEPS))
        blank = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), transport.state_like)
        stand, unknown = self.unseen(np.zeros(dim)), np.float64(np.nan)
        self._nowhere = jax.device_put(Here(stand, blank, self.zeros, unknown, unknown))
        self._level = jax.device_put(
            Forecast(stand.anchor, np.zeros((2 * dim, rows)), stand.variance)
        )
        self._idle = self._offers(stand.y[None])
        examples = self._arguments(Task(1, STAY), self._level, self._idle, self._nowhere)
        steps = partial(take_steps, transport.move, transport.x_size)
        self._runtime = runtime
        self._program = runtime.keep("transport", lambda: _start(runtime, steps, examples))

    def wait(self) -> None:
        self._runtime.ready(self._program)

    def steps(
        self, task: Task, forecast: Forecast, offers: Offer, here: Here
    ) -> tuple[Here, Record, Any]:
        """`take_steps`, for at most `most_steps` offers."""
        arguments = self._arguments(task, forecast, offers, here)
        here, records, squares = self._program.result()(*arguments)
        x, anchor, outcome = (np.asarray(field)[: task.count] for field in records)
        return here, Record(x, anchor, Outcome(*outcome.T)), squares

    def place(self, stand: Stand, z: np.ndarray) -> Here:
        """A chain at this stand and z."""
        here = self._nowhere._replace(stand=stand, z=z)
        return self.steps(Task(1, STAY), self._level, self._idle, here)[0]

    def unseen(self, y: np.ndarray) -> Stand:
        return Stand(y, self.no_anchor, self.no_variance)

    def newton(self, stand: Stand) -> tuple[Stand, Seen]:
        seen = self.mode(stand, 0.0, steps=1)
        return stand._replace(anchor=seen.anchor), seen

    def mode(self, stand: Stand, tolerance: float, steps: int = _MOST_NEWTON_STEPS) -> Seen:
        """The last Newton step: the first that changes no η by more than `tolerance`, if any."""
        return self.modes(stand._replace(y=stand.y[None]), tolerance, steps)[0]

    def modes(self, stand: Stand, tolerance: float, steps: int = _MOST_NEWTON_STEPS) -> list[Seen]:
        """`mode` for at most `most_steps` rows of y, which share an anchor and a variance."""
        forecast = self._level._replace(centre=stand.anchor, variance=stand.variance)
        task = Task(len(stand.y), steps, tolerance)
        x, anchor, outcome = self.steps(task, forecast, self._offers(stand.y), self._nowhere)[1]
        return list(map(Seen, outcome.log_density, anchor, x, outcome.change))

    def _offers(self, ys: np.ndarray) -> Offer:
        count, dim = ys.shape
        return Offer(ys, np.zeros((count, 2 * dim)), np.ones(count), np.tile(Dice(), (count, 1)))

    def _arguments(self, task: Task, forecast: Forecast, offers: Offer, here: Here) -> tuple:
        rows = np.minimum(np.arange(self.most_steps), task.count - 1)
        return np.array(task, float), forecast, Offer._make(part[rows] for part in offers), here


def _start(runtime: Runtime, steps: Callable[..., Any], examples: tuple) -> Future:
    """Through `jit`: a program that calls back to the host, if compiled ahead of time, is
    dispatched in Python, which takes as long as a small factorisation."""
    options = supported(QUICKER_CODEGEN | ONE_THREAD) if runtime.on_cpu else None
    program = jax.jit(steps, compiler_options=options)

    def first_call() -> Callable[..., Any]:
        jax.block_until_ready(program(*examples))
        return program

    with runtime.phase("compile"):
        program.trace(*examples)
    return in_background(first_call)
