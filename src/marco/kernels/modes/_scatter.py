"""Points from all over the prior, to search for modes from."""

import numpy as np

from marco.kernels._density import Density

_OUTWARD = np.geomspace(1e-2, 1e8, 160)
_EDGES = np.concatenate([-_OUTWARD[::-1], [0], _OUTWARD])  # of cells, from a start
_MOST_TABULATED = 50  # dimensions
_PRIOR_SHARE = 0.9
_WIDENINGS = (1.0, 3.0, 10.0)


class Scatter:
    """Each coordinate follows its prior, as tabulated with the others at the first start.

    A few follow the starts, more widely spread. So do all whose prior is unknown or flat.
    """

    def __init__(self, prior: Density | None, starts: np.ndarray) -> None:
        dim, spread = starts.shape[1], starts.std(axis=0)
        self._starts, self._spread = starts, np.where(np.ptp(starts, axis=0) > 0, spread, 1.0)
        self._below: dict[int, np.ndarray] = {}  # each edge's cumulative probability, by axis
        if prior is None or dim > _MOST_TABULATED:
            return
        middles = (_EDGES[1:] + _EDGES[:-1]) / 2
        points = starts[0] + np.eye(dim)[:, None] * middles[:, None]
        tables = prior.values(points.reshape(-1, dim)).reshape(dim, -1)
        for axis, values in enumerate(np.where(np.isfinite(tables), tables, -np.inf)):
            below = np.cumsum([0, *np.exp(values - values.max()) * np.diff(_EDGES)])
            if below[1] + below[-1] - below[-2] < 1e-3 * below[-1]:
                self._below[axis] = below / below[-1]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        steps = rng.choice(_WIDENINGS, (count, 1)) * rng.standard_normal((count, len(self._spread)))
        points = rng.choice(self._starts, count) + self._spread * steps
        rows = np.flatnonzero(rng.random(count) < _PRIOR_SHARE)
        for axis, below in self._below.items():
            levels = (rng.permutation(len(rows)) + rng.random(len(rows))) / len(rows)  # stratified
            points[rows, axis] = self._starts[0, axis] + np.interp(levels, below, _EDGES)
        return points
