"""One chain: its proposals, its records, and its adaptation in warm-up."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from marco.kernels._trial import probed
from marco.kernels.independence import _proposal
from marco.kernels.independence._proposal import Mixture
from marco.routes.transport._expansions import Expansions, more_steps
from marco.routes.transport._program import StepProgram
from marco.routes.transport._steps import STAY, Predictor, Proposals, Task, TransportState, Variates

_MOST_LEAPFROG_STEPS = 32
_Z_ACCEPTANCE, _WALK_ACCEPTANCE = 0.9, 0.3
_NONCENTRED_STEPS = 4, 16  # the fewest and the most, in one step of the chain
_STRIDES = math.log(0.1), math.log(3.0)  # their range, in sds of y: the right length varies with y


class ChainTuning(NamedTuple):
    """What all chains share. It is fixed throughout a window, and after warm-up."""

    expansions: Expansions
    proposal: Mixture  # in the coordinates that whiten `expansions.frame`
    spread: np.ndarray  # a square root of y's covariance, in the same
    walk_share: float  # of y's proposals: a random walk, which finds what the others miss
    walk_step: float
    step_size: float  # of the leapfrog. A trajectory is a quarter turn, if its steps reach.
    interweaves: bool  # y then moves by random walks alone, and non-centred ones join them


class Stretch(NamedTuple):
    """Consecutive steps."""

    y: np.ndarray  # [step, coordinate]
    x: np.ndarray  # in warm-up, only a spread of its elements
    squares: np.ndarray  # of η's distance from its expansion point: the sum for each row,
    sizes: np.ndarray  # and for each step
    stats: dict[str, np.ndarray]
    walked: np.ndarray
    tuning: ChainTuning  # with the steps as they were adapted


class TransportChain:
    _state: TransportState  # from the first expansions on

    def __init__(self, program: StepProgram, rng: np.random.Generator, y: np.ndarray) -> None:
        self._program, self._rng, self.y = program, rng, y
        self._expansions: Expansions | None = None

    def advance(
        self, tuning: ChainTuning, steps: int, rate: float = 0.0, holds_y: bool = False
    ) -> Stretch:
        """With a `rate` of adaptation this is warm-up."""
        if tuning.expansions is not self._expansions:
            self._adopt(tuning.expansions)
        holds_y |= not len(self.y)
        places, densities = np.zeros((steps, len(self.y))), np.zeros(steps)
        walked, stretches = np.full(steps, not holds_y), []
        if not (holds_y or tuning.interweaves):
            walked = self._rng.random(steps) < tuning.walk_share
            places = _proposal.draw(tuning.proposal, self._rng, steps)
            found = _proposal.log_density(tuning.proposal, np.vstack([places, self._place]))
            densities, self._state = found[:-1], self._state._replace(log_proposal=found[-1])
        # Adaptation acts between calls, and would overshoot after a long one.
        for part in _calls(walked, int(min(self._program.most_steps, 1 / (rate or 1e-9)))):
            if holds_y:
                stretch = self._move_z(tuning, part.stop - part.start)
            elif tuning.interweaves:
                stretch = self._interweave(tuning)
            else:
                if walked[part.start]:
                    places[part.start] = place = self._walk(tuning)
                    densities[part.start] = _proposal.log_density(tuning.proposal, place[None])[0]
                proposed = places[part], densities[part], walked[part]
                stretch = self._steps(tuning, tuning.expansions.steps, tuning.step_size, *proposed)
            stretches.append(stretch._replace(x=probed(stretch.x)) if rate else stretch)
            self._program.runtime.progress.update(len(stretch.y) * bool(rate))
            tuning = _adapted(stretch, rate, self._program.longest_step) if rate else tuning
        return _joined(stretches)._replace(tuning=tuning)

    @property
    def _place(self) -> np.ndarray:
        assert self._expansions is not None
        return self._expansions.frame.whiten(self.y)

    def _adopt(self, new: Expansions) -> None:
        """A new change of variables, under which the log weight must be found again."""
        program = self._program
        z = program.zeros if self._expansions is None else np.asarray(self._state.z)
        self._expansions = new
        self._predictor = jax.device_put(Predictor(new.centre, new.gradients, new.variance))
        for self.y, start in ((self.y, z), (new.frame.centre, program.zeros)):  # noqa: B020
            self._state = program.state_at(new.at(program, self._place), start)
            if np.isfinite(self._state.log_weight):
                return

    def _walk(self, tuning: ChainTuning) -> np.ndarray:
        noise = self._rng.standard_normal(len(self.y))
        return self._place + tuning.walk_step * tuning.spread @ noise

    def _move_z(self, tuning: ChainTuning, count: int) -> Stretch:
        """The rows' curvature in z grows with η's variance, so steps must shorten far out."""
        growth = max(self._place @ tuning.expansions.growth, 0) * tuning.interweaves
        unused = np.zeros((count, len(self.y))), np.zeros(count), np.zeros(count, bool)
        return self._steps(tuning, STAY, tuning.step_size * math.exp(-min(growth, 50) / 2), *unused)

    def _interweave(self, tuning: ChainTuning) -> Stretch:
        """y given z, then y given the standardised x, and last z, by a step that suits that y."""
        rng, program, expansions, dim = self._rng, self._program, tuning.expansions, len(self.y)
        walk = self._walk(tuning)[None], np.zeros(1), np.ones(1, bool)
        first = self._steps(tuning, expansions.steps, None, *walk)
        count = np.clip(program.most_steps, *_NONCENTRED_STEPS)
        noise = np.exp(rng.uniform(*_STRIDES, (count, 1))) * rng.standard_normal((count, dim))
        strides = noise @ (expansions.frame.factor @ tuning.spread).T / np.sqrt(dim)
        y, x = program.noncentred_walk(self.y, first.x[0], strides, -rng.exponential(size=count))
        if not np.array_equal(y := np.asarray(y), self.y):
            about = expansions.at(program, expansions.frame.whiten(y))
            state = program.state_at(about, np.asarray(program.z_of(about, x, self._state.z)))
            if np.isfinite(state.log_weight):
                self.y, self._state = y, state
        last = self._move_z(tuning, 1)
        of_y = {name: first.stats[name] for name in ("acceptance_rate", "accepted")}
        return last._replace(stats=last.stats | of_y, walked=first.walked)

    def _steps(
        self,
        tuning: ChainTuning,
        newton_steps: int,
        step_size: float | None,
        places: np.ndarray,
        densities: np.ndarray,
        walked: np.ndarray,
    ) -> Stretch:
        """Without a `step_size`, z stays."""
        rng, count = self._rng, len(places)
        # A count that varies rounds the quarter turn fairly, and breaks resonances.
        parts = np.maximum(np.floor(math.pi / 2 / (step_size or 1) + rng.random(count)), 1)
        leapfrog_steps = np.minimum(parts, _MOST_LEAPFROG_STEPS if step_size else 0)
        log_uniforms, key = -rng.exponential(size=count), rng.integers(2**32, size=(2, count))
        more = more_steps(places)
        drawn = Variates._make(
            [densities, walked, log_uniforms, leapfrog_steps, math.pi / 2 / parts, *key, more]
        )
        proposals = Proposals(*tuning.expansions.proposed(places), np.column_stack(drawn))
        self._state, (x, _, outcome), squares = self._program.steps(
            Task(count, newton_steps), self._predictor, proposals, self._state
        )
        held = np.maximum.accumulate(outcome.accepted * np.arange(1, count + 1)).astype(int)
        y = np.concatenate([self.y[None], proposals.y])[held]
        self.y = y[-1]
        stats = {
            "acceptance_rate": _probability(outcome.y_log_ratio),
            "accepted": outcome.accepted.astype(bool),
            "x_acceptance_rate": outcome.z_acceptance,
            "n_steps": leapfrog_steps.astype(np.int64),
            "lp": outcome.log_density,
        }
        return Stretch(y, x, np.asarray(squares), outcome.squares, stats, walked, tuning)


def _joined(stretches: list[Stretch]) -> Stretch:
    steps = [one._replace(squares=None, tuning=None) for one in stretches]  # type: ignore[arg-type]
    whole = jax.tree.map(lambda *parts: np.concatenate(parts), *steps)
    return whole._replace(squares=sum(one.squares for one in stretches))


def _calls(walked: np.ndarray, longest: int) -> Iterator[slice]:
    """A walk sets out from where the chain is, which the host knows only between calls."""
    for start, stop in pairwise(np.unique([0, *np.flatnonzero(walked), len(walked)])):
        for first in range(start, stop, longest):
            yield slice(first, min(first + longest, stop))


def _probability(log_ratio: np.ndarray) -> np.ndarray:
    return np.exp(np.where(log_ratio < np.inf, np.minimum(log_ratio, 0.0), -np.inf))


def _adapted(stretch: Stretch, rate: float, longest: float) -> ChainTuning:
    tuning, stats = stretch.tuning, stretch.stats
    size = tuning.step_size * math.exp(rate * np.sum(stats["x_acceptance_rate"] - _Z_ACCEPTANCE))
    growth = math.exp(rate * stretch.walked @ (stats["acceptance_rate"] - _WALK_ACCEPTANCE))
    size = min(max(size, 1e-6), longest)
    return tuning._replace(step_size=size, walk_step=tuning.walk_step * growth)
