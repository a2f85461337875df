"""Preconditioned conjugate gradients, on several right-hand sides at once."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

Action = Callable[[np.ndarray], np.ndarray]  # a linear map, applied to each column


class Iterate(NamedTuple):
    x: np.ndarray
    solved: np.ndarray  # for each column
    steps: int
    lowest: float  # the estimate of θ, under the "energy" norm

    @property
    def converged(self) -> bool:
        return bool(self.solved.all())


def dots(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", one, other)


def conjugate_gradients(
    apply: Action,
    precondition: Action,
    right: np.ndarray,
    goal: np.ndarray | float,
    most_steps: int,
    norm: Literal["preconditioned", "residual", "energy"] = "preconditioned",
    lowest: float = 1.0,
) -> Iterate:
    """Solve H x = right, until each column's squared error is below its `goal`.

    With the residual r and the preconditioner M, the three norms are rᵀM⁻¹r, rᵀr, and a bound on
    eᵀHe for the error e. That bound is rᵀM⁻¹r / θ, where θ is the lowest eigenvalue of M⁻¹H.
    `lowest` is a guess at θ, which the steps' own Ritz values lower.
    """
    x, residual = np.zeros_like(right), right.copy(order="K")
    direction = precondition(residual)
    size = dots(residual, direction)
    lengths: list[np.ndarray] = []
    turns: list[np.ndarray] = []

    def solved() -> np.ndarray:
        return (dots(residual, residual) if norm == "residual" else size / lowest) <= goal

    while not (done := solved()).all() and len(lengths) < most_steps:
        image = apply(direction)
        curvature = dots(direction, image)
        if not (done | (curvature > 0)).all():
            break
        lengths.append(_quotient(size, curvature))
        x += lengths[-1] * direction
        residual -= lengths[-1] * image
        smoothed, before = precondition(residual), size
        size = dots(residual, smoothed)
        turns.append(_quotient(size, before))
        direction = smoothed + turns[-1] * direction
        if norm == "energy" and solved().all():
            lowest = min(lowest, _lowest_ritz(lengths, turns))
    if norm == "energy" and not done.all():
        lowest = min(lowest, _lowest_ritz(lengths, turns))
    return Iterate(x, done, len(lengths), lowest)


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
