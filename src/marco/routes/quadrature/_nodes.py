"""How many nodes the quadrature needs, measured against a finer rule where the posterior lies."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize

from marco.kernels._density import HostDensity
from marco.kernels._target import Settings, Target
from marco.kernels.modes._mode import Mode
from marco.kernels.modes._search import find_modes
from marco.routes.quadrature._rules import Rule, rule
from marco.runtime._runtime import Runtime

TOLERANCE = 0.01  # of the error in log p(y), and of its range over the draws
# Nodes along each axis, by the effects in a group. A rule is judged by the one two rungs up.
LADDERS = {
    1: (5, 7, 9, 11, 15, 19, 25, 33, 43, 57, 75, 101, 135, 181, 241, 321),
    2: (5, 7, 9, 11, 13, 17, 21, 27, 35, 45, 57, 73),
    3: (5, 7, 9, 11, 13, 15, 19, 23, 29),
}
_GENEROUS = {1: 25, 2: 17, 3: 9}  # the least, as far as it costs under `_FREE_WORK`
_FREE_WORK = 30_000  # rows × nodes
_MEASURED = 0.8 * TOLERANCE  # the finer rule has an error too
_FORESEEN = 0.6 * TOLERANCE  # the draws may reach further than the points that are tried
_DROP = 8.0  # those points are this far down the log density: 4 sd, for a Gaussian
_CHECKED_DRAWS = 32
_FAR = 8.0  # sds


class Nodes:
    """`integrate` takes rows of flat y, and a `Rule` that is padded to `room(effects)`."""

    def __init__(
        self, integrate: Callable[[np.ndarray, Rule], np.ndarray], effects: int, rows: int
    ) -> None:
        self._integrate, self._ladder = integrate, LADDERS[effects]
        self.rule = cache(lambda nodes: rule(nodes, effects, room(effects)))
        free = [
            n for n in self._ladder if n <= _GENEROUS[effects] and rows * n**effects <= _FREE_WORK
        ]
        self.fewest = max(free, default=self._ladder[0])

    def values(self, nodes: int, points: np.ndarray) -> np.ndarray:
        return self._integrate(points, self.rule(nodes))

    def foresee(self, starts: np.ndarray, most: float, flat: bool) -> tuple[int, Mode] | str:
        """(nodes, the heaviest mode), or the reason why no rule of at most `most` nodes will do.

        None does if a prior is `flat` and the marginal seems to be so too: the transport route
        finds separation at once, where NUTS would wander for minutes.
        """
        nodes, least = max(self.fewest, 7), self.fewest
        while True:  # a rule that is far too coarse has its mode in the wrong place
            target, points = self._target(nodes, starts), starts[:1]
            if not np.isfinite(target.values(starts)).any():
                return "its marginal is not finite at any start"
            modes = [Mode(starts[0], np.nan, np.eye(0), settled=True)]
            if target.dim:
                modes, _ = find_modes(target, Settings(0, 1, 0, 1), np.random.default_rng(0))
                if not modes[0].settled:
                    return "no mode of its marginal was found"
                outskirts = [_outskirts(target, mode) for mode in modes]
                if flat and _has_plateau(target, modes[0]):
                    return "its marginal does not seem to fall off under a flat prior"
                points = np.concatenate(outskirts)
            enough = self._enough(least, points, _FORESEEN, most)
            if enough is None or self._error(nodes, enough, points) < 0.5:
                return "no rule is accurate enough" if enough is None else (enough, modes[0])
            nodes, least, starts = enough, enough, points

    def suffices(self, nodes: int, used: Callable[[np.ndarray], Any], draws: np.ndarray) -> bool:
        """Whether the values that were `used` in the name of this rule are within the tolerance."""
        points, finer = _telling(draws), self._ladder[self._ladder.index(nodes) + 2]
        return _spread(used(points) - self.values(finer, points)) < _MEASURED

    def needed(self, least: int, draws: np.ndarray) -> int | None:
        """The nodes for these draws, with a margin, or None if no rule will do."""
        return self._enough(least, _telling(draws), _FORESEEN / 2, np.inf)

    def _enough(self, least: int, points: np.ndarray, limit: float, most: float) -> int | None:
        values = cache(lambda nodes: self.values(nodes, points))
        for nodes, finer in zip(self._ladder, self._ladder[2:], strict=False):
            if least <= nodes <= most and _spread(values(nodes) - values(finer)) < limit:
                return nodes
        return None

    def _error(self, nodes: int, finer: int, points: np.ndarray) -> float:
        if nodes >= finer:
            return 0.0
        return float(np.ptp(self.values(nodes, points) - self.values(finer, points)))

    def _target(self, nodes: int, starts: np.ndarray) -> Target:
        def draw_starts(chains: np.ndarray, attempt: int) -> np.ndarray:
            return starts[(chains + attempt) % len(starts)]

        density = HostDensity("log_marginal", starts.shape[1], partial(self.values, nodes))
        return Target(density, Runtime(), draw_starts)


def room(effects: int) -> int:
    return LADDERS[effects][-1] ** effects


def _telling(draws: np.ndarray) -> np.ndarray:
    """Each coordinate's extremes, and a spread of the rest."""
    spread = np.linspace(0, len(draws) - 1, _CHECKED_DRAWS).astype(int)
    return draws[np.unique([*draws.argmin(axis=0), *draws.argmax(axis=0), *spread])]


def _spread(errors: np.ndarray) -> float:
    return float(np.ptp(np.append(errors, 0.0)))


def _outskirts(target: Target, mode: Mode) -> np.ndarray:
    """The mode, and about the least and greatest value of each coordinate that a run will see."""
    covariance = mode.factor @ mode.factor.T
    ways = covariance / np.sqrt(np.diag(covariance))[:, None]
    ways, radii = np.concatenate([ways, -ways]), np.full(2 * target.dim, np.sqrt(2 * _DROP))
    for _ in range(4):
        points = mode.centre + radii[:, None] * ways
        drops = mode.value - target.values(points)
        if (np.abs(drops / _DROP - 1) < 0.25).all():
            break
        radii *= np.clip(np.sqrt(_DROP / np.maximum(drops, 1e-9)), 0.5, 1.5)
    return np.concatenate([mode.centre[None], points[drops < 2 * _DROP]])


def _has_plateau(target: Target, mode: Mode) -> bool:
    """Whether a coordinate can go far out, with the others following, and lose next to nothing."""
    for row in np.concatenate([mode.factor, -mode.factor]):
        # In the coordinates that whiten the mode: the first axis moves it, and the rest do not.
        axes = np.linalg.qr(row[:, None], mode="complete")[0]
        out = _FAR * row / np.linalg.norm(row)

        def drop(z: np.ndarray, out: np.ndarray = out, axes: np.ndarray = axes) -> float:
            return min(mode.value - target.values(mode.place(out + axes[:, 1:] @ z)[None])[0], 1e9)

        least = drop(rest := np.zeros(target.dim - 1))
        if len(rest) and 1 <= least < _FAR**2 / 4:  # a Gaussian falls by twice that
            least = optimize.minimize(drop, rest, options={"maxiter": 10, "eps": 1e-4}).fun
        if least < 1:
            return True
    return False
