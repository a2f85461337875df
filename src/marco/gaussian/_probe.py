"""Looks at a derivation at one y: is the conditional proper, and does it match the density?"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from marco.gaussian import _eliminate
from marco.gaussian._derive import Derivation

# Below these, with columns of unit length, a singular value or an eigenvalue is rounding error.
_ZERO_SINGULAR_VALUE = 1e-13
_ZERO_EIGENVALUE = 2e-15
_NEGATIVE_EIGENVALUE = -1e-7
_SUSPECT = 1e-7  # a pivot this small beside its column earns a closer look


class Flaw(NamedTuple):
    kind: Literal["flat", "singular", "negative"]
    elements: list[int]  # of x, those most involved first
    curvature: float


def measure(derivation: Derivation, y: Sequence[jax.Array], noise: jax.Array) -> dict[str, Any]:
    """What a `Probe` needs from JAX."""
    stages, constant = derivation.stages(y)
    by_block = _eliminate.draw(stages, noise)
    x = [jnp.where(jnp.isfinite(leaf), leaf, 1.0) for leaf in derivation.unpack(by_block)]
    return {
        "rows": [stage.rows for stage in stages],
        "pivots": [stage.pivots for stage in stages],
        "x": by_block,
        "constant": constant,
        "peak": _eliminate.log_peak(stages),
        "terms": derivation.terms(*x, *y),
    }


class Probe:
    """The result of `measure`, judged in NumPy."""

    def __init__(
        self, derivation: Derivation, y: np.ndarray, noise: np.ndarray, measured: dict[str, Any]
    ) -> None:
        self.y = y
        self.terms = np.array(measured["terms"])
        self._blocks, self._measured = derivation.blocks, measured
        self._squared_noise = np.sum(noise[derivation.elements >= 0] ** 2)
        self._size = derivation.size
        # The border's own rows come before those that the groups leave to it.
        *groups, (values, weights) = measured["rows"]
        height = len(self._blocks[-1].partner)
        self._rows = [*groups, (values[:, :height], weights[:height])]
        inputs = jax.tree.leaves((self._rows, measured["constant"]))
        self.finite = all(np.isfinite(array).all() for array in inputs)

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
        """The smallest pivot beside its scale: 1 for independent x, and 0 if any failed."""
        smallest = min(float(ratios.min(initial=1.0)) for ratios in self._ratios)
        return max(smallest, 0.0) if self.finite else 0.0

    @cached_property
    def flaw(self) -> Flaw | None:
        """Why the conditional precision is not positive definite, if it is not."""
        partners = [block.partner for block in self._blocks[:-1]]
        partners.append(_eliminate.border_partner(self._blocks))
        for stage, (values, weights) in enumerate(self._measured["rows"]):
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

    @property
    def gap(self) -> float:
        """log p(x, y) by the user's own computation, less log p(y) + log p(x | y), at a draw."""
        derived = self._measured["constant"] + self._measured["peak"] - self._squared_noise / 2
        return float(self.terms.sum() - derived)

    @property
    def agrees(self) -> bool:
        """Whether rounding could explain the gap."""
        total = 1e-6 * (self._size + np.abs(self.terms).sum() + abs(self._measured["constant"]))
        if abs(self.gap) <= total:
            return True
        *own, border = self._measured["x"]
        for block, (values, weights), x in zip(
            self._blocks, self._rows, [*own, border[:0]], strict=True
        ):
            shared = np.append(border, 1.0)[:, None].repeat(values.shape[2], axis=1)
            parts = values * np.concatenate([x, shared])[:, None]
            error, row = 1e-13 * np.abs(parts).sum(axis=0), np.abs(parts.sum(axis=0))
            total += np.sum(np.abs(weights) * error * (row + error)[block.partner])
        return not abs(self.gap) > total

    @cached_property
    def _ratios(self) -> list[np.ndarray]:
        pairs = zip(self._measured["pivots"], self.scales, strict=True)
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
    order = np.argsort(-np.abs(direction), kind="stable")
    involved = elements[order[np.abs(direction[order]) > 1e-3 * np.abs(direction).max()]]
    return Flaw("negative" if lowest < _NEGATIVE_EIGENVALUE else "singular", list(involved), lowest)
