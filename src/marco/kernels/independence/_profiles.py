"""A first proposal for a costly target: the product of its profiles along the axes of a mode.

A scale with few groups behind it has a skewed marginal. A dozen values show that shape, where a
mixture would need a thousand pilot draws to learn it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from marco.kernels._tabulated import Tabulated
from marco.kernels.modes._mode import Mode

FIRST_KNOTS = (1.0, 2.0, 3.5)  # in sds
GROWTH, MORE_KNOTS = 1.7, 8
DEEP, DEEPEST = 10.0, 200.0  # falls of the log-density: far enough, and as good as infinite
SLIGHT_TILT = 0.15  # gains little at the mode, and leads far astray along a long tail
CELLS = 16  # between two knots
TEMPER = 0.94  # the axes are not quite independent, so each is a little wider than its profile


class Profiles(NamedTuple):
    """A component of a mixture, as `Student` is."""

    weight: float
    mean: np.ndarray  # the mode
    table: Tabulated  # a row for each axis

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Times the weight."""
        return np.log(self.weight) + self.table.log_density(points.T).sum(axis=0)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.table.quantile(rng.random((len(self.mean), count))).T


def widest_first(mode: Mode, slight_tilt: float = SLIGHT_TILT) -> Mode:
    """The same shape, with axes along which no wider coordinate moves than their own."""
    order = np.argsort(-np.linalg.norm(mode.factor, axis=1), kind="stable")
    factor = np.linalg.qr(mode.factor[order].T).R.T
    factor[np.abs(factor) < slight_tilt * np.abs(np.diag(factor))[:, None]] = 0.0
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
    nodes = np.append(np.linspace(places[:-1], places[1:], CELLS, False, axis=1), places[-1])
    for axis in np.column_stack([falls[:dim, ::-1], np.zeros(dim), falls[dim:]]):
        seen, fall = places[~np.isnan(axis)], axis[~np.isnan(axis)]
        # On this scale a Gaussian is a straight line, and a cliff hardly bends its neighbours.
        roots = np.sign(seen - seen[fall.argmin()]) * np.sqrt(fall - fall.min())
        smooth = PchipInterpolator(seen, roots, extrapolate=False)(nodes) ** 2
        found.append(-TEMPER * np.nan_to_num(smooth, nan=np.inf))
    return Profiles(weight, np.zeros(dim), Tabulated(nodes, np.array(found)))
