"""Looks along each axis of y for a marginal that does not fall off.

A flat prior on a log scale is the usual cause. The chains then drift until the floats run out, or
never find the endless part at all, and R-hat is fine either way.
"""

import numpy as np

from marco.core._arguments import listed
from marco.core._variables import coordinate_names
from marco.kernels._density import Density
from marco.methods._job import Derived, Job

NEAR = 2.0 ** np.arange(12)  # on a log scale, these reach past the range of the floats
FAR = np.array([1e4, 1e6, 1e8])  # times the sd, where that is above one
MOST_AXES = 32
DEEPEST = 1000.0  # unless a prior is known to be flat, go no further down than a search for modes
NARROWEST = 0.01  # an sd for which the first step would be deeper than that
EXPONENTS = (85.0, 4000.0)  # about where the powers of exp(y) overflow
LEVEL = 1e-7  # a slope that is rounding error


def endless_tails(job: Job, density: Density, best: np.ndarray, draws: np.ndarray) -> list[str]:
    """The warning, if there is one. `best` is a likely y, and `draws` has a flat y in each row."""
    names, labels = coordinate_names(job.layout.y), job.model._labels
    derived = isinstance(job.model.log_marginal, Derived)
    flat = np.isin(names, labels.flat or ())
    open_ended = flat | (labels.flat is None or not derived)
    with np.errstate(all="ignore"):
        sd = draws.std(axis=0)
        far_out = derived & (sd > 10) & (np.abs(draws).max(axis=0) > EXPONENTS[0])
        suspect = np.flatnonzero(flat | far_out | (open_ended & (sd > NARROWEST)))
        axes = np.repeat(suspect[np.argsort(-sd[suspect], kind="stable")][:MOST_AXES], 2)
        if not len(axes):
            return []
        reach = np.column_stack(
            [np.tile([0, *NEAR], (len(axes), 1)), np.outer(sd.clip(1)[axes], FAR)]
        )
        places = best[axes, None] + np.resize([-1.0, 1.0], len(axes))[:, None] * reach
        paths = _walk(density, best, axes, places, np.where(flat[axes], np.inf, DEEPEST))
        improper, overflowing = set(), set()
        for axis, place, path in zip(axes, places, paths, strict=True):
            overflows = _overflows(place[: len(path)], path, derived)
            if open_ended[axis] and _is_endless(place, path, flat[axis] or overflows):
                improper.add(str(names[axis]))
            elif far_out[axis] and overflows and path[-2] > path[0] - 5:
                overflowing.add(str(names[axis]))
    if improper:
        return [
            f"The posterior seems improper: it does not fall off along {listed(improper)}, so the "
            "draws mean nothing, whatever R-hat says. A flat prior on a scale, or on its "
            "logarithm, does that. Use a proper prior, such as a half-normal on the scale."
        ]
    if overflowing:
        return [
            f"The posterior seems improper, or nearly so: along {listed(overflowing)} it has not "
            "fallen off where double precision ends, and the draws are cut off there. Use a "
            "prior that is less vague, such as a half-normal on a scale."
        ]
    return []


def _walk(
    density: Density, best: np.ndarray, axes: np.ndarray, places: np.ndarray, depths: np.ndarray
) -> list[np.ndarray]:
    """The log density at each axis's places, up to the first that is too low or not finite."""
    values = np.full(places.shape, density.values(best[None])[0])
    lengths, going = np.ones(len(axes), int), np.arange(len(axes))
    for step in range(1, places.shape[1]):
        points = np.tile(best, (len(going), 1))
        points[np.arange(len(going)), axes[going]] = places[going, step]
        values[going, step] = found = density.values(points)
        lengths[going] += 1
        going = going[np.isfinite(found) & (values[going, 0] - found < depths[going])]
        if not len(going):
            break
    return [path[:length] for path, length in zip(values, lengths, strict=True)]


def _overflows(places: np.ndarray, path: np.ndarray, derived: bool) -> bool:
    """Whether the path ends with the floats. A hand-written -inf is an edge that was meant."""
    last, beyond = places[-2:] * np.sign(places[-1])
    broken = not np.isfinite(path[-1]) and (derived or path[-1] != -np.inf)
    return broken and EXPONENTS[0] < last < beyond < EXPONENTS[1]


def _is_endless(places: np.ndarray, path: np.ndarray, may_break_off: bool) -> bool:
    if len(path) == len(places) and np.isfinite(path[-1]):
        # No faster than 1 / distance, whose integral is infinite.
        return (np.diff(path[-3:]) > -1.001 * np.log(FAR[1] / FAR[0])).all()
    # Or level or rising in a straight line, until rounding takes over.
    near = path[: len(NEAR) + 1]
    slopes = np.diff(near) / np.abs(np.diff(places[: len(near)]))
    steady = np.abs(np.diff(slopes)) <= LEVEL + 1e-3 * np.abs(slopes[1:])
    return may_break_off and len(path) == len(near) and bool((steady & (slopes[1:] > -LEVEL)).any())
