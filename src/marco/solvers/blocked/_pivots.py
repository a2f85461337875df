"""Judges an elimination by its pivots: is the conditional proper, and how much was rounded?"""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from marco.solvers._interface import Flaw, flaw_along
from marco.solvers.blocked import _elimination
from marco.solvers.blocked._blocks import Block

# Below these, with columns of unit length, a singular value or an eigenvalue is rounding error.
_ZERO_SINGULAR_VALUE = 1e-13
_ZERO_EIGENVALUE = 2e-15
_SUSPECT = 1e-7  # a pivot this small beside its column earns a closer look


class Pivots:
    """An `Examination`. `rows`, `pivots` and the draw `x` have an entry for each block."""

    loss = 0.0  # P is never formed

    def __init__(self, blocks: list[Block], rows: Any, pivots: Any, x: Any, constant: Any) -> None:
        self._blocks, self._staged, self._pivots, self._x = blocks, rows, pivots, x
        self._constant = constant
        # The border's own rows come before those that the groups leave to it.
        *groups, (values, weights) = rows
        height = len(blocks[-1].partner)
        self._rows = [*groups, (values[:, :height], weights[:height])]
        self.finite = all(np.isfinite(a).all() for a in jax.tree.leaves((self._rows, constant)))

    @cached_property
    def scales(self) -> list[np.ndarray]:
        """For each pivot, the size of the terms that it is summed from."""
        sizes = [
            np.abs(values * values[:, block.partner] * weights).sum(axis=1)
            for block, (values, weights) in zip(self._blocks, self._rows, strict=True)
        ]
        width = len(self._blocks[-1].elements)
        own = [
            np.where(block.elements < 0, 1.0, size[: len(block.elements)])
            for block, size in zip(self._blocks[:-1], sizes, strict=False)
        ]
        border = np.sum([size[len(size) - width - 1 : -1].sum(axis=1) for size in sizes], axis=0)
        return [*own, border[:, None]]

    @cached_property
    def health(self) -> float:
        smallest = min(float(ratios.min(initial=1.0)) for ratios in self._ratios)
        return max(smallest, 0.0) if self.finite else 0.0

    @cached_property
    def flaw(self) -> Flaw | None:
        partners = [block.partner for block in self._blocks[:-1]]
        partners.append(_elimination.border_partner(self._blocks))
        for stage, (values, weights) in enumerate(self._staged):
            worst = self._ratios[stage].min(axis=0, initial=1.0)
            for group in np.argsort(worst, kind="stable")[:16]:
                if worst[group] > _SUSPECT or not np.isfinite(values[..., group]).all():
                    continue
                elements = self._blocks[stage].elements[:, group]
                real = np.flatnonzero(elements >= 0)
                scale = self.scales[stage][real, group]
                if not scale.all():
                    return Flaw("flat", elements[real][scale == 0].tolist(), 0.0)
                columns = values[real, :, group] / np.sqrt(scale)[:, None]
                if flaw := _flaw(columns, weights[:, group], partners[stage], elements[real]):
                    return flaw
        return None

    @cached_property
    def representable(self) -> bool:
        return all((scale > 1e-200).all() for scale in self.scales)

    @cached_property
    def rounding(self) -> float:
        total, (*own, border) = 1e-6 * abs(self._constant), self._x
        for block, (values, weights), x in zip(
            self._blocks, self._rows, [*own, border[:0]], strict=True
        ):
            shared = np.append(border, 1.0)[:, None].repeat(values.shape[2], axis=1)
            parts = values * np.concatenate([x, shared])[:, None]
            error, row = 1e-13 * np.abs(parts).sum(axis=0), np.abs(parts.sum(axis=0))
            total += np.sum(np.abs(weights) * error * (row + error)[block.partner])
        return total

    @cached_property
    def _ratios(self) -> list[np.ndarray]:
        pairs = zip(self._pivots, self.scales, strict=True)
        return [np.nan_to_num(pivots / scale, posinf=0.0) for pivots, scale in pairs]


def _flaw(
    columns: np.ndarray, weights: np.ndarray, partner: np.ndarray, elements: np.ndarray
) -> Flaw | None:
    has_x = np.count_nonzero(columns, axis=0) > 0
    counts = has_x & has_x[partner] & (weights != 0)
    if (partner[counts] == np.flatnonzero(counts)).all() and (weights[counts] > 0).all():
        roots = (columns[:, counts] * np.sqrt(weights[counts])).T
        roots = np.pad(roots, [(0, max(len(columns) - len(roots), 0)), (0, 0)])
        if np.linalg.svd(roots, compute_uv=False)[-1] > _ZERO_SINGULAR_VALUE:
            return None
        lowest, direction = 0.0, np.linalg.svd(roots, full_matrices=False)[2][-1]
    else:
        eigenvalues, vectors = np.linalg.eigh((columns * weights) @ columns[:, partner].T)
        lowest, direction = eigenvalues[0], vectors[:, 0]
        if lowest > _ZERO_EIGENVALUE * max(eigenvalues[-1], 1.0):
            return None
    return flaw_along(direction, elements, lowest)
