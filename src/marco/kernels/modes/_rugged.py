"""A harder search, for a density with many summits, such as that of an unknown period.

Rounds of scattered points double in size, and climbs start from the best that lie on no known
summit. Finding the same best summit again proves little, since a narrower one may be higher. So
the search ends only when a round is fine enough to hit the highest summits, and finds no new mass.
"""

import numpy as np

from marco.kernels.modes._mode import Mode
from marco.kernels.modes._scatter import Scatter
from marco.kernels.modes._summits import Summits

FIRST_ROUND = 2000
JUDGES = 8  # the heaviest summits, which show how fine a round must be
FEWEST_HITS = 2
ON, BESIDE = 3.0, 10.0  # in sds from a summit
WAVES, CLIMBS = 2, 8  # in a round, and in a wave
NEWS = np.log(1e-3)  # a new summit's log mass, against the heaviest's


def search_harder(
    summits: Summits, scatter: Scatter, budget: float, rng: np.random.Generator
) -> bool:
    """Whether the search ended before `budget` values were scattered."""
    size, barren = int(min(FIRST_ROUND, budget / 7)), 0
    while CLIMBS <= size <= budget:
        known, too_low, judges = len(summits.modes), summits.too_low, summits.heaviest[:JUDGES]
        axes, points = _rugged_axes(judges), scatter.draw(rng, size)
        # In the other coordinates, the summits are a far better guess than the prior.
        centres = rng.choice([mode.centre for mode in judges], size // 2)
        points[: size // 2, ~axes] = centres[:, ~axes]
        hits = [np.sum(_distance(points, mode, axes) < ON) for mode in judges]
        _climb_the_best(summits, points, axes)

        new = [mode.log_mass - judges[0].log_mass for mode in summits.modes[known:]]
        barren = 0 if new or summits.too_low > too_low else barren + 1
        is_fine = len(judges) == JUDGES and np.sort(hits)[1] >= FEWEST_HITS and hits[0] > 0
        if barren == 2 or (is_fine and max(new, default=-np.inf) < NEWS):
            return True
        budget, size = budget - size, 2 * size
    return False


def _rugged_axes(modes: list[Mode]) -> np.ndarray:
    """Where the summits lie many of their own sds apart."""
    if len(modes) < 3:
        return np.ones(len(modes[0].centre), bool)
    gaps = np.median([np.abs(mode.centre - modes[0].centre) / mode.sds for mode in modes[1:]], 0)
    return gaps >= min(BESIDE, gaps.max())


def _distance(points: np.ndarray, mode: Mode, axes: np.ndarray) -> np.ndarray:
    return (np.abs(points - mode.centre) / mode.sds)[:, axes].max(axis=1)


def _climb_the_best(summits: Summits, points: np.ndarray, axes: np.ndarray) -> None:
    values, seen = summits.target.values(points), 0
    for _ in range(WAVES):
        for mode in summits.modes[seen:]:
            values[(_distance(points, mode, axes) < BESIDE) & (values < mode.value)] = -np.inf
        seen, best = len(summits.modes), np.argsort(-values)[:CLIMBS]
        if len(best := best[values[best] > -np.inf]):
            summits.climb_from(points[best], measured=JUDGES)
        values[best] = -np.inf
