"""A mode of a costly target from few values: Newton's method on differences across an sd.

Each step's values are independent of each other, so they keep every core busy.
"""

import numpy as np

from marco.kernels._density import Values
from marco.kernels.modes._mode import Mode

STEPS = 40
MOST_FAILURES = 2  # steps that gain nothing, in a climb after the first: its values are noisy
MOST_EDGES = 12  # steps whose differences leave the support
FIRST_WIDTH, FIRST_REACH = 0.1, 1.0  # in `units`: mostly y's own, which are mostly logarithms
MOST_WIDENING = 3.0
BOTH_DIAGONALS = 6  # up to this many dimensions
LENGTHS = ((1.0, 2.0), (0.5, 0.2), (0.05, 0.01))  # of a step, tried a pair at a time
ARRIVED = 0.1  # what Newton's step may still promise to gain
NEAR = 4.0  # sds from a known mode


def ascend(
    evaluate: Values, point: np.ndarray, value: float, known: list[Mode], units: np.ndarray
) -> Mode | None:
    """It stops unsettled near a known mode."""
    frame, reach, failures, edges = FIRST_WIDTH * np.diag(units), FIRST_REACH, 0, 0
    for _ in range(STEPS if np.isfinite(value) else 0):
        for mode in known:
            if np.linalg.norm(mode.whiten(point)) < NEAR:
                return Mode(point, value, frame, settled=False)
        gradient, curvature = _shape(evaluate, point, value, frame)
        if not np.isfinite(curvature).all():
            if (edges := edges + 1) > MOST_EDGES:
                break
            frame = frame / 4
            continue
        eigenvalues, axes = np.linalg.eigh(curvature)
        fits = eigenvalues[0] > 0.4 and eigenvalues[-1] < 2.5
        sizes = np.maximum(np.abs(eigenvalues), 1e-12)
        step = _within(reach, frame @ axes / units[:, None], gradient @ axes, sizes)
        promise = np.sum((gradient @ axes) ** 2 / sizes) / 2
        frame = frame @ (axes * np.minimum(sizes**-0.5, MOST_WIDENING)) @ axes.T
        for lengths in LENGTHS[: 1 if promise < 1 else None]:
            tried = point + np.outer(lengths, step * units)
            found = evaluate(tried)
            if moved := found.max() > value:
                point, value = tried[found.argmax()], float(found.max())
                reach = max(lengths[found.argmax()] * np.abs(step).max(), reach / 2)
                break
        # Across a skewed peak the differences point beside the mode, and the step gains nothing.
        if fits and promise < (ARRIVED if moved else 1):
            return Mode(point, value, frame, settled=True)
        if not moved and promise >= 1:
            frame, failures = frame / 4, failures + 1
            if known and failures == MOST_FAILURES:
                break
    return None


def _shape(
    evaluate: Values, point: np.ndarray, value: float, frame: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, and minus the second derivatives, along the columns of `frame`."""
    dim = len(point)
    axes, (i, j) = np.eye(dim), np.triu_indices(dim, 1)
    signs = (1, -1) if dim <= BOTH_DIAGONALS else (1,)
    offsets = np.concatenate([axes, -axes, *(sign * (axes[i] + axes[j]) for sign in signs)])
    drops = value - evaluate(point + offsets @ frame.T)
    sides = drops[: 2 * dim].reshape(2, dim)
    mixed = drops[2 * dim :].reshape(len(signs), -1) - (sides[:, i] + sides[:, j])[: len(signs)]
    curvature = np.diag(sides.sum(axis=0))
    curvature[i, j] = curvature[j, i] = mixed.mean(axis=0)
    return (sides[1] - sides[0]) / 2, curvature


def _within(reach: float, axes: np.ndarray, gradient: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Newton's step, damped until no coordinate moves further than `reach`."""
    damping, metric = 0.0, axes.T @ axes
    while True:
        step = axes @ np.linalg.solve(np.diag(sizes) + damping * metric, gradient)
        if not np.abs(step).max() > reach:
            return step
        damping = max(2 * damping, 1e-3 * np.abs(gradient).max() / np.abs(axes).max() / reach)
