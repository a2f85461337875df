"""Gibbs sampling for tomography: x given the precisions, and then they given x.

Each x is drawn exactly, so the chain is what any solver that is run to convergence would give.
"""

from typing import NamedTuple

import numpy as np

from marco_paper.beyond.diagonal import RATES, SHAPES, Diagonal

_BATCH = 128


class GibbsDraws(NamedTuple):
    """Each is [chain, draw, ...]. The last three are x, up to a direction that nothing sees."""

    y: np.ndarray
    z: np.ndarray
    unseen_norm: np.ndarray
    level_error: np.ndarray


def gibbs(problem: Diagonal, start: np.ndarray, steps: int, rng: np.random.Generator) -> GibbsDraws:
    """`start` is y, as [chain, 2]."""
    rank, y, kept = problem.basis.shape[1], start, []
    for _ in range(steps):
        mean, sd = problem.conditional(y)
        z = mean + sd * rng.standard_normal(sd.shape)
        unseen = 2 * rng.gamma((rank - len(problem.values)) / 2, np.exp(-y[:, 1]))
        level_error = rng.normal(0, np.exp(-y[:, 0] / 2))
        residual = problem.energy - 2 * z @ problem.pull + z**2 @ problem.values + level_error**2
        squares = np.column_stack([residual, np.sum(z**2, axis=1) + unseen])
        y = np.log(
            rng.gamma(SHAPES + np.array([problem.rows, rank]) / 2, 1 / (RATES + squares / 2))
        )
        kept.append((y, z.astype(np.float32), np.sqrt(unseen), level_error))
    return GibbsDraws(*(np.stack(part, axis=1) for part in zip(*kept, strict=True)))


def images(problem: Diagonal, chain: GibbsDraws, rng: np.random.Generator) -> np.ndarray:
    """[chain, draw, pixel]"""
    x, basis = np.empty((*chain.y.shape[:2], len(problem.level)), np.float32), problem.basis
    for number in range(len(x)):
        for first in range(0, x.shape[1], _BATCH):
            here = number, slice(first, first + _BATCH)
            cosines = chain.z[here] @ basis
            if len(basis) < basis.shape[1]:
                unseen = rng.standard_normal(cosines.shape)
                unseen -= unseen @ basis.T @ basis
                cosines += (
                    unseen * (chain.unseen_norm[here] / np.linalg.norm(unseen, axis=1))[:, None]
                )
            x[here] = problem.pixels(cosines, chain.level_error[here])
    return x
