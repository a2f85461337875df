"""Two inexact ingredients: a solver that stops early, and an operator of too low a rank."""

from collections.abc import Callable
from typing import Any

import numpy as np

from marco_paper.beyond.diagonal import Diagonal

_TABLE = np.linspace(-12, 12, 481)  # of log(δ / λ), about its posterior mean


def stopped_early(diagonals: np.ndarray, right: np.ndarray, tolerance: float) -> np.ndarray:
    """Conjugate gradients from zero, each row until its relative residual is within `tolerance`."""
    z, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    size = np.vecdot(residual, residual)
    goal = tolerance**2 * size
    while (live := size > goal).any():
        image = diagonals * direction
        length = (live * size / np.vecdot(direction, image))[:, None]
        z += length * direction
        residual -= length * image
        size, before = np.vecdot(residual, residual), size
        direction = residual + (live * size / before)[:, None] * direction
    return z


def truncated(problem: Diagonal, share: float) -> Diagonal:
    """Without that share of the operator's singular values: the smallest."""
    kept = np.arange(len(problem.values)) >= np.ceil(share * len(problem.values))
    return problem._replace(values=kept * problem.values, pull=kept * problem.pull)


def inexact_marginal(
    problem: Diagonal, ingredient: str, level: float, centre: np.ndarray
) -> Callable[[Any, Any], Any]:
    """(y, NumPy or JAX's) -> log p(y), as the ingredient would give it."""
    if ingredient == "surrogate":
        return truncated(problem, level).log_marginal
    places = centre[1] - centre[0] + _TABLE
    right = np.tile(problem.pull, (len(places), 1))
    z = stopped_early(problem.values + np.exp(places)[:, None], right, level)
    misfits = problem.energy - z @ problem.pull
    return lambda y, xp: problem.log_marginal(
        y, xp, xp.interp(y[..., 1] - y[..., 0], places, misfits)
    )
