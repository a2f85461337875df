"""Looks beyond the range of the draws for mass that the chains never visited.

R-hat cannot see what all chains have missed. So the marginal is integrated along a few lines, each
through a draw and along a coordinate of y, with the others following as they do in the draws.
"""

import numpy as np

from marco.core._keys import Stream
from marco.core._variables import as_rows, coordinate_names
from marco.diagnostics import diagnose
from marco.kernels._target import Target
from marco.methods._job import Job

OUTWARD = np.geomspace(0.04, 40, 14)  # in units of the draws' range
LEVELS = np.array([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1])  # quantiles, for the inside
DRAWS_A_LINE, DRAWS_A_COSTLY_LINE = 500, 2000
FEWEST_LINES, MOST_LINES = 2, 32
ALARMING_SHARE = 0.02
BY_CHANCE = 12.0  # over the ESS. Beyond the range of n draws lies 2 / n of the mass, on average.


def unvisited_mass(job: Job, target: Target, y: np.ndarray) -> list[str]:
    """The warning, if there is one. `y` is [chain, draw, coordinate]."""
    rng, draws = np.random.default_rng([job.settings.seed, Stream.CHECK]), as_rows(y)
    moving = np.flatnonzero(np.ptp(draws, axis=0) > 0)
    if not len(moving):
        return []
    count = len(draws) // (DRAWS_A_COSTLY_LINE if target.costly else DRAWS_A_LINE)
    axes = np.resize(rng.permutation(moving), np.clip(count, FEWEST_LINES, MOST_LINES))
    with np.errstate(all="ignore"):
        places, points = zip(*(_line(draws, axis, rng) for axis in axes), strict=True)
        values = target.values(np.concatenate(points)).reshape(len(axes), -1)
        shares = np.nan_to_num(list(map(_share_outside, places, values)))
    axis = max(np.unique(axes), key=lambda axis: shares[axes == axis].mean())
    share = shares[axes == axis].mean()
    if share < ALARMING_SHARE or share * diagnose(y[..., axis]).ess_tail < BY_CHANCE:
        return []
    return [
        f"Roughly {share:.0%} of the posterior seems to lie at values of "
        f"`{coordinate_names(job.layout.y)[axis]}` that no chain visited, whatever R-hat says: in "
        "another mode, or in a long tail. Try another `kernel`, or start some chains further out "
        "with `init`."
    ]


def _line(draws: np.ndarray, axis: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rising values of one coordinate, and the points that have them."""
    inside, offsets = np.quantile(draws[:, axis], LEVELS), draws - draws.mean(axis=0)
    reach = np.ptp(inside) * OUTWARD
    places = np.concatenate([inside[0] - reach[::-1], inside, inside[-1] + reach])
    direction, through = offsets[:, axis] @ offsets, rng.choice(draws)
    return places, through + np.outer(places - through[axis], direction / direction[axis])


def _share_outside(places: np.ndarray, values: np.ndarray) -> float:
    """The log density is taken to be straight between the places."""
    upper, fall = np.maximum(values[1:], values[:-1]), np.abs(np.diff(values)) + 1e-12
    masses = np.nan_to_num(np.diff(places) * np.exp(upper - values.max()) * -np.expm1(-fall) / fall)
    return float(1 - masses[len(OUTWARD) : -len(OUTWARD)].sum() / masses.sum())
