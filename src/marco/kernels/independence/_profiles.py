"""A first proposal for a costly target: the product of its profiles along the axes of a mode.

A scale with few groups behind it has a skewed marginal. A dozen values show that shape, where a
mixture would need a thousand pilot draws to learn it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from marco.kernels.modes._mode import Mode

FIRST_KNOTS = (1.0, 2.0, 3.5)  # in sds
GROWTH, MORE_KNOTS = 1.7, 8
DEEP, DEEPEST = 10.0, 200.0  # falls of the log-density: far enough, and as good as infinite
SLIGHT_TILT = 0.15  # gains little at the mode, and leads far astray along a long tail
CELLS = 2000
TEMPER = 0.94  # the axes are not quite independent, so each is a little wider than its profile


class Profiles(NamedTuple):
    """A component of a mixture, as `Student` is. Each axis has a histogram of equal cells."""

    weight: float
    mean: np.ndarray  # the mode
    low: np.ndarray  # [axis]
    width: np.ndarray  # [axis], of a cell
    chances: np.ndarray  # [axis, cell]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Times the weight."""
        cells = np.floor((points - self.low) / self.width)
        chances = self.chances[np.arange(len(self.low)), cells.clip(0, CELLS - 1).astype(int)]
        inside = ((cells >= 0) & (cells < CELLS)).all(axis=1)
        return np.where(inside, np.log(self.weight) + np.log(chances / self.width).sum(1), -np.inf)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        cells = np.stack([rng.choice(CELLS, count, p=chances) for chances in self.chances], axis=1)
        return self.low + self.width * (cells + rng.random(cells.shape))


def widest_first(mode: Mode) -> Mode:
    """The same shape, with axes along which no wider coordinate moves than their own."""
    order = np.argsort(-np.linalg.norm(mode.factor, axis=1), kind="stable")
    factor = np.linalg.qr(mode.factor[order].T).R.T
    factor[np.abs(factor) < SLIGHT_TILT * np.abs(np.diag(factor))[:, None]] = 0.0
    return mode._replace(factor=factor[np.argsort(order)])


def measure(evaluate: Callable[[np.ndarray], np.ndarray], mode: Mode, weight: float) -> Profiles:
    """In the coordinates that whiten `mode`."""
    from scipy.interpolate import PchipInterpolator  # small models never pay for this import

    dim = len(mode.centre)
    rays = np.concatenate([-np.eye(dim), np.eye(dim)])
    knots = np.concatenate([FIRST_KNOTS, FIRST_KNOTS[-1] * GROWTH ** np.arange(1, MORE_KNOTS + 1)])
    falls, going = np.full((2 * dim, len(knots)), np.nan), np.arange(2 * dim)
    for number, knot in enumerate(knots):
        if len(going):
            fall = mode.value - evaluate(mode.place(knot * rays[going]))
            falls[going, number], going = np.minimum(fall, DEEPEST), going[fall < DEEP]

    places, found = np.concatenate([-knots[::-1], [0], knots]), []
    for axis in np.column_stack([falls[:dim, ::-1], np.zeros(dim), falls[dim:]]):
        seen, fall = places[~np.isnan(axis)], axis[~np.isnan(axis)]
        width = np.ptp(seen) / CELLS
        # On this scale a Gaussian is a straight line, and a cliff hardly bends its neighbours.
        roots = np.sign(seen - seen[fall.argmin()]) * np.sqrt(fall - fall.min())
        smooth = PchipInterpolator(seen, roots)(seen[0] + width * (np.arange(CELLS) + 0.5)) ** 2
        chances = np.exp(-TEMPER * smooth)
        found.append((seen[0], width, chances / chances.sum()))
    return Profiles(weight, np.zeros(dim), *map(np.array, zip(*found, strict=True)))
