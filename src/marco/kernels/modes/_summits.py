"""The distinct summits that climbs have ended on."""

import numpy as np

from marco.kernels._target import Target
from marco.kernels.modes._mode import Mode
from marco.kernels.modes._newton import ascend
from marco.kernels.modes._quasi_newton import climb, survey

DIP = 0.05  # a shallower valley in the log density does not part two modes
PATH = np.array([0.01, 0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 0.99])[:, None]
THREADED = 5e6
NEIGHBOURS = 3  # the nearest modes, to which a path is tried


class Summits:
    """`by_newton` climbs with few values, and otherwise L-BFGS does."""

    def __init__(self, target: Target, by_newton: bool, units: np.ndarray) -> None:
        self.target, self.by_newton, self._units = target, by_newton, units
        self.modes: list[Mode] = []  # in the order of their discovery
        self.too_low = 0  # how many more there were, whose shapes were not worth measuring

    @property
    def heaviest(self) -> list[Mode]:
        return sorted(self.modes, key=lambda mode: -mode.log_mass)

    def climb_from(self, starts: np.ndarray, measured: int = 1) -> None:
        """The shapes of the `measured` highest summits are wanted, however low they are."""
        target = self.target
        if self.by_newton:
            for start, value in zip(starts, target.values(starts), strict=True):
                found = ascend(target.values, start, value, self.modes, self._units)
                if found is not None and not self._credit(found.centre, found.value):
                    self.modes += [found] * found.settled
            return
        best = self.heaviest[0]
        # With cheap values a climb is mostly Python, and threads would only wait for each other.
        each = target.runtime.map if target.density.cost > THREADED else map
        ends = each(lambda start: climb(target, start, best.factor, best), starts)
        for end, value in sorted(ends, key=lambda pair: -pair[1]):
            if value == -np.inf or self._credit(end, value):
                continue
            highest = sorted((mode.value for mode in self.modes), reverse=True)
            floor = highest[measured - 1] if len(highest) >= measured else -np.inf
            if value < min(highest[0] - 15 - 3 * target.dim, floor):
                self.too_low += 1
            elif (new := survey(target, end, best.factor)).settled:
                self.modes += [] if self._credit(new.centre, new.value) else [new]

    def off_the_slopes(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Those points from which the straight way to the heaviest mode does not rise steadily."""
        if not len(points):
            return points
        ways = points[:, None] + PATH * (self.heaviest[0].centre - points[:, None])
        along = self.target.values(ways.reshape(-1, self.target.dim)).reshape(len(points), -1)
        along = np.column_stack([values, along])
        return points[(along < np.maximum.accumulate(along, axis=1) - DIP).any(axis=1)]

    def _credit(self, point: np.ndarray, value: float) -> bool:
        """Count `point` for a mode from which no valley parts it, if there is one."""
        distances = np.array([np.linalg.norm(mode.whiten(point)) for mode in self.modes])
        for i in np.argsort(distances)[:NEIGHBOURS]:
            mode = self.modes[i]
            if distances[i] > 0.5:
                between = self.target.values(point + PATH * (mode.centre - point))
                if between.min() < min(value, mode.value) - DIP or value > mode.value + 1:
                    continue
            self.modes[i] = mode._replace(finds=mode.finds + 1)
            return True
        return False
