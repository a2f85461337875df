"""A mode and its shape by L-BFGS, for a target whose values are cheap or whose y is long.

Shapes come from differences across about one sd, not from the Hessian at the mode. For a Gaussian
the two agree, and the former still means something at a flat top, a kink or an edge.
"""

from typing import Any

import numpy as np
from scipy import optimize

from marco.kernels._target import Target
from marco.kernels.modes._mode import Mode

SURVEY_ROUNDS = 8
CLIMB_STEPS = 200
BRACKET_STEPS = 40
LONG = 24  # dimensions. Beyond, differences measure the scales alone, and no correlation.


def climb(
    target: Target, start: np.ndarray, frame: np.ndarray, known: Mode | None = None
) -> tuple[np.ndarray, float]:
    """The best point that L-BFGS visits in the coordinates `frame`. It stops at `known`."""
    best, highest = start, -np.inf

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, highest
        point = start + frame @ z
        (value,), (gradient,) = target.derivatives(point[None], frame)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            # A finite wall: L-BFGS cannot step back from infinity.
            return min(1e3 + abs(highest) - highest, 1e300), np.zeros_like(z)
        if value > highest:
            best, highest = point, value
        return -value, -gradient

    def stop_at_known(intermediate_result: Any) -> None:
        if known is not None and np.linalg.norm(known.whiten(best)) < 0.5:
            raise StopIteration

    options = {"maxiter": CLIMB_STEPS, "maxfun": 2 * CLIMB_STEPS, "ftol": 1e-14, "gtol": 1e-3}
    origin = np.zeros(target.dim)
    optimize.minimize(
        loss, origin, jac=True, method="L-BFGS-B", callback=stop_at_known, options=options
    )
    return best, highest


def survey(target: Target, point: np.ndarray, frame: np.ndarray) -> Mode:
    """Measure the shape and climb in it, in turns, until neither changes."""
    value = float(target.values(point[None])[0])
    for _ in range(SURVEY_ROUNDS):
        steps, falls = _bracket(target, point, value, frame)
        if not np.isfinite(steps).all():
            break
        frame = frame * steps
        curvature = falls * steps
        usable = np.isfinite(curvature).all(axis=1) & (np.diag(curvature) > 0)
        scale = np.sqrt(np.where(usable, np.diag(curvature), 1))
        correlation = np.where(np.outer(usable, usable), curvature / np.outer(scale, scale), 0)
        np.fill_diagonal(correlation, 1)
        eigenvalues, axes = np.linalg.eigh((correlation + correlation.T) / 2)
        # The symmetric root keeps the frame as near to the model's own axes as it can be.
        frame = frame @ (axes / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-8))) @ axes.T
        before = value
        point, value = climb(target, point, frame)
        if value - before < 0.05 and eigenvalues[0] > 0.4 and eigenvalues[-1] < 2.5:
            return Mode(point, value, frame, settled=True)
    return Mode(point, value, np.eye(target.dim), settled=False)


def _bracket(
    target: Target, point: np.ndarray, value: float, frame: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Per column of `frame`: the step that lowers the log-density by ½, or NaN if none does, and
    half the fall of the derivatives along `frame` from minus that step to plus it."""
    dim = target.dim
    steps, short, long = np.ones(dim), np.zeros(dim), np.full(dim, np.inf)
    falls, searching = np.zeros((dim, dim)), np.arange(dim)
    for _ in range(BRACKET_STEPS):
        tried = steps[searching]
        offsets = (frame[:, searching] * tried).T
        points = point + np.concatenate([offsets, -offsets])
        if dim > LONG and target.density.by_differences:
            values, gradients = target.values(points), np.zeros_like(points)
        else:
            values, gradients = target.derivatives(points, frame * steps)
        gradients = gradients / steps
        drops, gradients = value - values.reshape(2, -1), gradients.reshape(2, -1, dim)
        # Beyond an edge of the support, the other side decides alone.
        drop = np.where(np.isfinite(drops).all(axis=0), drops.mean(axis=0), drops.min(axis=0))
        short[searching] = np.where(drop < 0.5, tried, short[searching])
        long[searching] = np.where(drop < 0.5, long[searching], tried)
        low, high = short[searching], long[searching]
        close = (drop > 0.25) & (drop < 1)
        change = np.clip(np.sqrt(0.5 / np.maximum(drop, 1e-300)), 0.03, 30)
        guess = tried * change
        guess = np.where(close | (low == 0) | (high == np.inf), guess, np.sqrt(low * high))
        steps[searching] = guess
        falls[searching] = (gradients[1] - gradients[0]) / 2 * (guess / tried)[:, None]
        searching = searching[~close & (high > 1.2 * low)]
        if not len(searching):
            break
    steps[searching] = np.nan
    return steps, falls
