"""The three samplers as transition matrices. `scale` is the random walk's sd, in grid cells.

No walk proposes the point it stands on, just as a continuous one never does. A proposal that leaves
the grid is rejected.
"""

from collections.abc import Callable, Mapping

import numpy as np

from marco_paper.theory.grids import Grid

Samplers = Mapping[str, Callable[[Grid, float], np.ndarray]]


def jumps(scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The jumps that the walk on y proposes, and their probabilities."""
    offsets, weights = _bell(scale)
    weights[offsets == 0] = 0
    return offsets, weights / weights.sum()


def marginal(grid: Grid, scale: float) -> np.ndarray:
    """Random-walk Metropolis on y. Its diagonal is the rejection probability r(y)."""
    return _metropolis(grid.marginal, _walk([len(grid.y)], scale))


def marco(grid: Grid, scale: float) -> np.ndarray:
    """Move y, then draw x whether or not y moved."""
    return _then_draw_x(grid, marginal(grid, scale))


def oneblock(grid: Grid, scale: float) -> np.ndarray:
    """Propose y and x together, and accept or reject the pair.

    It is built from the Hastings ratio on the pair, so that its acceptance probability being the
    marginal chain's is a result and not an assumption.
    """
    return _metropolis(grid.joint, _then_draw_x(grid, _walk([len(grid.y)], scale)))


def joint(grid: Grid, scale: float) -> np.ndarray:
    """Random-walk Metropolis on (x, y)."""
    return _metropolis(grid.joint, _walk([len(grid.y), len(grid.x)], scale))


SAMPLERS: Samplers = {"joint": joint, "oneblock": oneblock, "marco": marco}


def _bell(scale: float) -> tuple[np.ndarray, np.ndarray]:
    reach = int(np.ceil(8 * scale))
    offsets = np.arange(-reach, reach + 1)
    return offsets, np.exp(-0.5 * (offsets / scale) ** 2)


def _walk(shape: list[int], scale: float) -> np.ndarray:
    offsets, weights = _bell(scale)
    proposal = np.ones((1, 1))
    for points in shape:
        cells = np.arange(points)
        along_axis = np.interp(cells[:, None] - cells, offsets, weights, left=0, right=0)
        proposal = np.kron(proposal, along_axis)
    np.fill_diagonal(proposal, 0)
    return proposal / (weights.sum() ** len(shape) - 1)


def _then_draw_x(grid: Grid, on_y: np.ndarray) -> np.ndarray:
    from_y = (on_y[:, :, None] * grid.conditional).reshape(len(grid.y), -1)
    return np.repeat(from_y, len(grid.x), axis=0)


def _metropolis(target: np.ndarray, proposal: np.ndarray) -> np.ndarray:
    # q(z, z') min(1, p(z') q(z', z) / (p(z) q(z, z'))), written so that nothing divides by q.
    kernel = np.minimum(proposal, proposal.T * (target / target[:, None]))
    np.fill_diagonal(kernel, 1 - kernel.sum(axis=1))
    return kernel
