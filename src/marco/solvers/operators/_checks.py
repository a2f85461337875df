"""Tests an operator on random vectors, before any work."""

import math
from typing import NamedTuple

import numpy as np

from marco.solvers.operators._operator import Operator

PROBES = 8
LARGEST_GAIN = 1e145
NONLINEAR = 1e-4  # float32 rounding stays well below this
# Relative mismatches of the adjoint, ‖adjoint − forwardᵀ‖ / ‖forward‖ in Frobenius norms.
ROUNDING, USABLE, WRONG = 1e-5, 1e-3, 2e-2


class Quality(NamedTuple):
    rounding: float  # the relative error of one application
    mismatch: float
    gain: float  # ‖A v‖ for a typical unit vector


def examine(operator: Operator, rows: int) -> Quality:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((math.prod(operator.shape), PROBES))
    images = _finite("`forward`", operator.forward(x))
    if not images.any():
        raise ValueError("`forward` gives zero for every x, so the data say nothing. Check it.")
    if not 1 / LARGEST_GAIN < (largest := abs(images).max()) < LARGEST_GAIN:
        raise ValueError(
            f"`forward` takes values near 1 to {largest:.2g}, whose square is beyond the range of "
            "double precision. Rescale it to be nearer 1."
        )
    size = np.linalg.norm(images)
    # A clip or a threshold shows only at some scales.
    mixing = rng.standard_normal((PROBES, 4)) * [0, 1, 1e-4, 1e4]
    mixed, expected = _finite("`forward`", operator.forward(x @ mixing)), images @ mixing
    if np.linalg.norm(mixed[:, 0]) > 1e-12 * size:
        raise ValueError(
            "`forward` is not linear: it does not take zero to zero. If it adds a known offset, "
            "subtract that from `data`, and leave it out of `forward`."
        )
    errors = np.linalg.norm(mixed - expected, axis=0)[1:] / np.linalg.norm(expected, axis=0)[1:]
    if errors.max() > NONLINEAR:
        raise ValueError(
            "`forward` is not linear: A(ax + by) differs from a A(x) + b A(y) by "
            f"{errors.max():.2g} of its size. Remove any clipping, normalising or randomness, or "
            "linearise it."
        )

    # Each of the PROBES² dot products differs by ‖adjoint − forwardᵀ‖, in the mean square.
    vectors = rng.standard_normal((rows, PROBES))
    one, other = vectors.T @ images, _finite("The adjoint", operator.adjoint(vectors)).T @ x
    mismatch = np.linalg.norm(one - other) / np.linalg.norm(one)
    if mismatch > WRONG:
        factor = np.vdot(one, other) / np.vdot(one, one)
        scaled = factor and np.linalg.norm(other - factor * one) < 0.2 * np.linalg.norm(other - one)
        raise ValueError(
            f"The adjoint is wrong: it differs from the transpose of `forward` by {mismatch:.2g} "
            f"of its size, and up to {WRONG} is accepted. "
            + (f"It seems to be {factor:.4g} times too large. " if scaled else "")
            + "`rmatvec` must be the transpose: not an inverse, or a filtered back-projection."
        )
    return Quality(float(errors.max()), float(mismatch), float(size / np.linalg.norm(x)))


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} gives values that are not finite, for a finite input. Look for NaN or "
            "infinity in the operator, and for steps that are not linear. Only `data` may be NaN."
        )
    return values
