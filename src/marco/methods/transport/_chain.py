"""One chain: y given z by Metropolis–Hastings, and then z given y by Hamiltonian Monte Carlo."""

import math
from typing import NamedTuple

import numpy as np

from marco.kernels.independence import _proposal
from marco.kernels.independence._proposal import Mixture
from marco.methods.transport._anchors import Anchors
from marco.methods.transport._moves import Controls, Moves

STATS = {
    "acceptance_rate": np.float64,  # of y
    "accepted": np.bool_,
    "x_acceptance_rate": np.float64,
    "n_steps": np.int64,
    "lp": np.float64,
}
MOST_LEAPS = 32
_Z_ACCEPTANCE, _WALK_ACCEPTANCE = 0.85, 0.3


class Tuning(NamedTuple):
    """What all chains share. It is fixed throughout a window, and after warm-up."""

    anchors: Anchors
    proposal: Mixture  # in the coordinates that whiten `anchors.frame`
    spread: np.ndarray  # a square root of y's covariance, in the same
    walk_share: float  # of y's proposals: a random walk, which finds what the others miss
    walk_step: float
    angle: float  # of a leapfrog step. A trajectory is a quarter turn, if `MOST_LEAPS` reach.


class Window(NamedTuple):
    y: np.ndarray  # [step, coordinate]
    x: np.ndarray | None  # in warm-up, None
    squares: np.ndarray  # in warm-up, of η's distance from its anchor: the mean for each row,
    sizes: np.ndarray  # and the sum for each step
    stats: dict[str, np.ndarray]
    walked: np.ndarray
    tuning: Tuning  # with the steps as they were adapted


class Chain:
    def __init__(self, moves: Moves, rng: np.random.Generator, y: np.ndarray) -> None:
        self._moves, self._rng, self.y, self._z = moves, rng, y, moves.zeros
        self._anchors: Anchors | None = None

    def advance(self, tuning: Tuning, steps: int, rate: float = 0.0) -> Window:
        """With a `rate` of adaptation this is warm-up, and keeps no x."""
        if tuning.anchors is not self._anchors:
            self._settle(tuning.anchors)
        rng, frame, dim = self._rng, tuning.anchors.frame, len(self.y)
        walked = rng.random(steps) < tuning.walk_share
        fresh = _proposal.draw(tuning.proposal, rng, steps) if dim else np.zeros((steps, 0))
        densities = _proposal.log_density(tuning.proposal, fresh) if dim else np.zeros(steps)
        place, density = frame.whiten(self.y), None
        ys, xs, stats, squares, sizes = [], [], [], 0.0, []
        for step in range(steps):
            tried, correction = fresh[step], 0.0
            if walked[step]:
                tried = place + tuning.walk_step * tuning.spread @ rng.standard_normal(dim)
            elif dim:
                if density is None:
                    density = _proposal.log_density(tuning.proposal, place[None])[0]
                correction = density - densities[step]
            x, offsets, record = self._step(tuning, tried, correction)
            if record[1]:
                place, density = tried, None if walked[step] else densities[step]
            if rate:
                tuning = _adapted(tuning, rate, walked[step], record[0], record[2])
                squares += offsets**2 / steps
                sizes.append(offsets @ offsets)
            else:
                xs.append(x)
            ys.append(self.y)
            stats.append(record)
        columns = zip(STATS.items(), zip(*stats, strict=True), strict=True)
        found: dict = {name: np.array(column, dtype) for (name, dtype), column in columns}
        spread = np.asarray(squares), np.array(sizes)
        return Window(np.array(ys), np.array(xs) if xs else None, *spread, found, walked, tuning)

    def _settle(self, anchors: Anchors) -> None:
        """New anchors are a new change of variables, under which the height must be found again."""
        moves, self._anchors = self._moves, anchors
        for y, z in ((self.y, self._z), (anchors.frame.centre, moves.zeros)):
            self.y, self._z, self._stand = y, z, anchors.at(moves, anchors.frame.whiten(y))
            moved = moves(self._stand, z, moves.zeros, Controls())
            self._height, self._state = moved.numbers[0], moved.state
            if np.isfinite(self._height):
                return

    def _step(self, tuning: Tuning, place: np.ndarray, correction: float) -> tuple:
        """One call serves both moves if y is accepted, as it then has the right factorisation."""
        moves, rng = self._moves, self._rng
        momentum = rng.standard_normal(len(self._z))
        # A count that varies rounds the quarter turn fairly, and breaks resonances.
        leaps = max(math.floor(math.pi / 2 / tuning.angle + rng.random()), 1)
        controls = Controls(min(leaps, MOST_LEAPS), math.pi / 2 / leaps)
        accepted, y_rate = False, 1.0
        if len(place):
            stand, level = tuning.anchors.at(moves, place), self._height - correction
            threshold = level - rng.standard_exponential()
            moved = moves(stand, self._z, momentum, controls._replace(threshold=threshold))
            accepted = bool(threshold < moved.numbers[0] < np.inf)
            y_rate = _probability(moved.numbers[0] - level)
        if accepted:
            self.y, self._stand, self._state = stand.y, stand, moved.state
        else:
            moved = moves(self._stand, self._z, momentum, controls, self._state)
        self._height, x, z_rate = moved.numbers[0], moved.x, _probability(moved.numbers[2])
        if rng.random() < z_rate:
            self._height, x, self._z = moved.numbers[1], moved.end_x, moved.end_z
        log_density = self._height - self._z @ self._z / 2
        record = y_rate, accepted, z_rate, controls.steps, log_density
        return x, moved.anchor - self._stand.anchor, record


def _probability(log_ratio: float) -> float:
    return math.exp(min(log_ratio, 0.0)) if log_ratio < np.inf else 0.0


def _adapted(tuning: Tuning, rate: float, walked: bool, y_rate: float, z_rate: float) -> Tuning:
    angle = min(tuning.angle * math.exp(rate * (z_rate - _Z_ACCEPTANCE)), math.pi / 2)
    walk_step = tuning.walk_step * math.exp(walked * rate * (y_rate - _WALK_ACCEPTANCE))
    return tuning._replace(angle=max(angle, 1e-6), walk_step=walk_step)
