"""Preconditioned conjugate gradients, on several right-hand sides at once."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from marco.solvers.operators._operator import Action


def dots(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", one, other)


def conjugate_gradients(
    apply: Action,
    precondition: Action,
    right: np.ndarray,
    goal: np.ndarray,
    least: float | None,
    most: int,
) -> tuple[np.ndarray, float, int]:
    """Solve H x = right, until each column's error eᵀHe is below its `goal`, or for `most` steps.

    With the residual r and the preconditioner M, that error is at most rᵀM⁻¹r / θ, where θ is the
    lowest eigenvalue of M⁻¹H. `least` is a guess at θ, which the steps' own Ritz values lower.
    Without one, the goal is for rᵀr.

    Returns:
        x, the estimate of θ, and the number of steps.
    """
    x, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    size = dots(residual, direction)
    lengths: list[np.ndarray] = []
    turns: list[np.ndarray] = []
    plain, least = least is None, least or 1.0
    while len(lengths) < most:
        image = apply(direction)
        curvature = dots(direction, image)
        if not (curvature > 0)[size > goal * least].all():
            break
        lengths.append(_quotient(size, curvature))
        x += lengths[-1] * direction
        residual -= lengths[-1] * image
        smoothed, before = precondition(residual), size
        size = dots(residual, smoothed)
        turns.append(_quotient(size, before))
        direction = smoothed + turns[-1] * direction
        if plain:
            if (dots(residual, residual) <= goal).all():
                return x, least, len(lengths)
        elif (size <= goal * least).all():
            least = min(least, _lowest_ritz(lengths, turns))
            if (size <= goal * least).all():
                return x, least, len(lengths)
    return x, min(least, _lowest_ritz(lengths, turns)), len(lengths)


def _quotient(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Zero for a column that has been solved to the last digit."""
    return above / np.where(below > 0, below, np.inf)


def _lowest_ritz(lengths: list[np.ndarray], turns: list[np.ndarray]) -> float:
    """The steps' coefficients are those of Lanczos's tridiagonal matrix."""
    lowest = np.inf
    for length, turn in zip(np.transpose(lengths), np.transpose(turns), strict=True):
        # Once a residual has shrunk to rounding, the coefficients mean nothing.
        live = np.logical_and.accumulate((length > 0) & (np.cumprod([1, *turn[:-1]]) > 1e-28))
        length, turn = length[live], turn[live][:-1]
        if len(length):
            diagonal = 1 / length + np.concatenate([[0], turn / length[:-1]])
            beside = np.sqrt(turn) / length[:-1]
            found = eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0), check_finite=False)
            lowest = min(lowest, max(found[0], 1e-16 * diagonal.max()))
    return lowest
