"""The chain's compiled steps, and the Newton steps that are made of them."""

from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import jax
import numpy as np

from marco.routes.transport._map import Linearisation, TransportMap
from marco.routes.transport._steps import (
    STAY,
    Outcome,
    Predictor,
    Proposals,
    StepRecord,
    Task,
    TransportState,
    Variates,
    take_steps,
)
from marco.runtime._runtime import Load, Runtime
from marco.runtime.compiling._programs import jit
from marco.runtime.compiling._xla import ONE_THREAD, QUICKER_CODEGEN, supported

_MOST_NEWTON_STEPS = 60
_FIRST_VARIANCE = 0.1
_HEAVY = 5e7  # summands in a run, from which the slower compiler repays its time
_CALL_NUMBERS, _MOST_STEPS = 2**16, 32  # a call takes as many steps as keep its arrays small


class NewtonStep(NamedTuple):
    log_weight: float  # at z = 0
    eta: np.ndarray  # after the step
    x: np.ndarray
    change: float  # see `Step`
    moves: float  # that the search took
    variance: np.ndarray  # of the last point in its call


class StepProgram:
    """Compiles in the background until `wait` is called."""

    def __init__(self, transport: TransportMap, runtime: Runtime, dim: int, total: int) -> None:
        solver, split = transport.derivation.solver, transport.split
        rows, self.adapts = split.eta_size, not split.log_concave
        # One step would be an independent proposal, which the odd group with a long tail resists.
        self.longest_step = np.pi / (4 if transport.groups else 2)
        self.runtime, self.zeros = runtime, np.zeros(solver.live.size)
        self.no_eta = np.full(rows, np.nan)
        self.first_variance = np.full(rows, _FIRST_VARIANCE * self.adapts)
        self.most_steps = int(np.clip(_CALL_NUMBERS // max(solver.live.size, rows), 1, _MOST_STEPS))
        about, unknown = self.from_guess(np.zeros(dim)), np.float64(np.nan)

        def factorise(y: Any, data: Any) -> Any:
            return solver.factorise(*transport.y_leaves(y), *data).state

        like = jax.eval_shape(factorise, about.y, split.zero_data(1.0)) if solver.restore else None
        blank = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), like)
        self._unset = jax.device_put(TransportState(about, blank, self.zeros, unknown, unknown))
        self._level = jax.device_put(
            Predictor(about.eta, np.zeros((2 * dim, rows)), about.variance)
        )
        examples = self._arguments(Task(1, STAY), self._level, _plain(about.y[None]), self._unset)
        options = supported(QUICKER_CODEGEN | ONE_THREAD) if runtime.on_cpu else None
        steps = partial(take_steps, transport)
        load: Load = "heavy" if split.summands * total > _HEAVY else "usual"
        self._steps = runtime.keep(
            "transport",
            lambda: runtime.start_compiling(steps, *examples, copies=runtime.workers, load=load),
        )
        # Few models need these two, which compile when they are first called.
        self.z_of, self.noncentred_walk = runtime.keep(
            "interweaving",
            lambda: (jit(transport.z_of, options), jit(transport.noncentred_walk, options)),
        )

    def wait(self) -> None:
        self.runtime.ready(self._steps)

    def steps(
        self, task: Task, predictor: Predictor, proposals: Proposals, state: TransportState
    ) -> tuple[TransportState, StepRecord, Any]:
        """`take_steps`, for at most `most_steps` proposals."""
        arguments = self._arguments(task, predictor, proposals, state)
        state, records, squares = self._steps.result()(*arguments)
        x, eta, outcome = (np.asarray(field)[: task.count] for field in records)
        return state, StepRecord(x, eta, Outcome(*outcome.T)), squares

    def state_at(self, about: Linearisation, z: np.ndarray) -> TransportState:
        state = self._unset._replace(about=about, z=z)
        return self.steps(Task(1, STAY), self._level, _plain(about.y[None]), state)[0]

    def from_guess(self, y: np.ndarray) -> Linearisation:
        return Linearisation(y, self.no_eta, self.first_variance)

    def newton(self, about: Linearisation) -> tuple[Linearisation, NewtonStep]:
        step = self.mode(about, 0.0, steps=1)
        return about._replace(eta=step.eta), step

    def mode(
        self, about: Linearisation, tolerance: float, steps: int = _MOST_NEWTON_STEPS, **task: bool
    ) -> NewtonStep:
        """The last Newton step: the first whose change is within `tolerance`, if any."""
        return self.modes(about._replace(y=about.y[None]), tolerance, steps, **task)[0]

    def modes(
        self, about: Linearisation, tolerance: float, steps: int = _MOST_NEWTON_STEPS, **task: bool
    ) -> list[NewtonStep]:
        """`mode` for at most `most_steps` rows of y, which share an η and a variance."""
        predictor = self._level._replace(centre=about.eta, variance=about.variance)
        search = Task(len(about.y), steps, tolerance, **task)
        state, (x, eta, outcome), _ = self.steps(search, predictor, _plain(about.y), self._unset)
        variances = repeat(np.asarray(state.about.variance))
        return list(
            map(NewtonStep, outcome.log_density, eta, x, outcome.change, outcome.moves, variances)
        )

    def _arguments(
        self, task: Task, predictor: Predictor, proposals: Proposals, state: TransportState
    ) -> tuple:
        rows = np.minimum(np.arange(self.most_steps), task.count - 1)
        return np.array(task, float), predictor, Proposals._make(p[rows] for p in proposals), state


def _plain(ys: np.ndarray) -> Proposals:
    count, dim = ys.shape
    variates = np.tile(Variates(), (count, 1))
    return Proposals(ys, np.zeros((count, 2 * dim)), np.ones(count), variates)
