"""One chain: its proposals, its records, and its adaptation in warm-up."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from marco.kernels.independence import _proposal
from marco.kernels.independence._proposal import Mixture
from marco.routes.transport._anchors import Anchors
from marco.routes.transport._moves import Moves
from marco.routes.transport._steps import STAY, Dice, Here, Offer, Task

STATS: dict[str, type[np.generic]] = {
    "acceptance_rate": np.float64,  # of y
    "accepted": np.bool_,
    "x_acceptance_rate": np.float64,
    "n_steps": np.int64,
    "lp": np.float64,
}
MOST_LEAPS = 32
_Z_ACCEPTANCE, _WALK_ACCEPTANCE = 0.9, 0.3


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
    squares: np.ndarray  # of η's distance from its anchor: the sum for each row,
    sizes: np.ndarray  # and for each step
    stats: dict[str, np.ndarray]
    walked: np.ndarray
    tuning: Tuning  # with the steps as they were adapted


class Chain:
    _here: Here  # from the first anchors on

    def __init__(self, moves: Moves, rng: np.random.Generator, y: np.ndarray) -> None:
        self._moves, self._rng, self.y = moves, rng, y
        self._anchors: Anchors | None = None

    def advance(self, tuning: Tuning, steps: int, rate: float = 0.0) -> Window:
        """With a `rate` of adaptation this is warm-up, and keeps no x."""
        if tuning.anchors is not self._anchors:
            self._settle(tuning.anchors)
        rng, dim = self._rng, len(self.y)
        walked = rng.random(steps) < tuning.walk_share
        places = _proposal.draw(tuning.proposal, rng, steps) if dim else np.zeros((steps, 0))
        places = np.concatenate([places, tuning.anchors.frame.whiten(self.y)[None]])
        densities = _proposal.log_density(tuning.proposal, places) if dim else np.zeros(steps + 1)
        self._here = self._here._replace(density=densities[-1])
        windows = []
        # Adaptation acts between calls, and would overshoot after a long one.
        for part in _calls(walked, int(min(self._moves.most_steps, 1 / (rate or 1e-9)))):
            if walked[part.start]:
                stride = tuning.walk_step * tuning.spread @ rng.standard_normal(dim)
                places[part.start] = place = tuning.anchors.frame.whiten(self.y) + stride
                densities[part.start] = _proposal.log_density(tuning.proposal, place[None])[0]
            window = self._steps(tuning, places[part], densities[part], walked[part])
            windows.append(window._replace(x=None) if rate else window)
            tuning = _adapted(window, rate) if rate else tuning
        return _joined(windows)._replace(tuning=tuning)

    def _settle(self, anchors: Anchors) -> None:
        """New anchors are a new change of variables, under which the height must be found again."""
        moves = self._moves
        z = moves.zeros if self._anchors is None else np.asarray(self._here.z)
        self._anchors, self._forecast = anchors, jax.device_put(anchors.forecast)
        for y, start in ((self.y, z), (anchors.frame.centre, moves.zeros)):
            self.y, self._here = y, moves.place(anchors.at(moves, anchors.frame.whiten(y)), start)
            if np.isfinite(self._here.height):
                return

    def _steps(
        self, tuning: Tuning, places: np.ndarray, densities: np.ndarray, walked: np.ndarray
    ) -> Window:
        rng, (count, dim) = self._rng, places.shape
        # A count that varies rounds the quarter turn fairly, and breaks resonances.
        parts = np.maximum(np.floor(math.pi / 2 / tuning.angle + rng.random(count)), 1)
        leaps = np.minimum(parts, MOST_LEAPS)
        y_bars, z_bars = -rng.standard_exponential((2, count))
        angles, (high, low) = math.pi / 2 / parts, rng.integers(2**32, size=(2, count))
        dice = np.column_stack(Dice(densities, walked, y_bars, z_bars, leaps, angles, high, low))
        offers = Offer(*tuning.anchors.offered(places), dice)
        task = Task(count, tuning.anchors.steps if dim else STAY)
        self._here, records, squares = self._moves.steps(task, self._forecast, offers, self._here)
        seen = records.outcome
        held = np.maximum.accumulate(seen.accepted * np.arange(1, count + 1)).astype(int)
        y = np.concatenate([self.y[None], offers.y])[held]
        self.y = y[-1]
        y_rate, z_rate = _probability(seen.y_log_ratio), _probability(seen.z_log_ratio)
        columns: list[np.ndarray] = [y_rate, seen.accepted, z_rate, leaps, seen.log_density]
        stats = {name: one.astype(STATS[name]) for name, one in zip(STATS, columns, strict=True)}
        return Window(y, records.x, np.asarray(squares), seen.squares, stats, walked, tuning)


def _joined(windows: list[Window]) -> Window:
    steps = [window._replace(squares=None, tuning=None) for window in windows]  # type: ignore[arg-type]
    whole = jax.tree.map(lambda *parts: np.concatenate(parts), *steps)
    return whole._replace(squares=sum(window.squares for window in windows))


def _calls(walked: np.ndarray, longest: int) -> Iterator[slice]:
    """A walk sets out from where the chain is, which the host knows only between calls."""
    for start, stop in pairwise(np.unique([0, *np.flatnonzero(walked), len(walked)])):
        for first in range(start, stop, longest):
            yield slice(first, min(first + longest, stop))


def _probability(log_ratio: np.ndarray) -> np.ndarray:
    return np.exp(np.where(log_ratio < np.inf, np.minimum(log_ratio, 0.0), -np.inf))


def _adapted(window: Window, rate: float) -> Tuning:
    tuning, stats = window.tuning, window.stats
    angle = tuning.angle * math.exp(rate * np.sum(stats["x_acceptance_rate"] - _Z_ACCEPTANCE))
    growth = math.exp(rate * window.walked @ (stats["acceptance_rate"] - _WALK_ACCEPTANCE))
    angle = min(max(angle, 1e-6), math.pi / 2)
    return tuning._replace(angle=angle, walk_step=tuning.walk_step * growth)
