"""The `Likelihood` of rows that may be any functions of a few predictors each.

By Stein's identities, a row's mean gradient and curvature over a Gaussian come from its values
alone, so kinks and clips do no harm. In the slots k of a row, its pseudo-data are

    −½ Σₖ wₖ (ηₖ + Σⱼ₍ⱼ>ₖ₎ lₖⱼ ηⱼ − tₖ)².
"""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marco.likelihoods._interface import Leaves, Remainder, Step
from marco.likelihoods._layout import RowLayout

_CANCELLING = 1e6, 1e3  # the most that a pseudo-datum may add to a row: at all, and for each unit
_FEW_SUMMANDS = 1500
_MOST_CORRELATION = 0.999
_MOST_RESCALING = 25.0  # of a variance, in one step


class SteinLikelihood(NamedTuple):
    rows: Callable[[Array], tuple[Array, Any]]  # η -> (their values, whether they are separable)
    constant: Array
    guess: Callable[[], Array]
    layout: RowLayout
    sizes: list[int]  # of the arrays that η is joined from

    def approximate(self, eta: Array, variance: Array) -> "SteinApproximation":
        layout, sd = self.layout, jnp.sqrt(variance)
        nodes, weights = cubature(layout)
        count = len(layout.predictors)
        member = (layout.slot == np.arange(count)[:, None]).astype(float)
        values = jax.lax.map(lambda node: self.rows(eta + sd * (node @ member))[0], nodes)
        # A row at the edge of its support is left to its neighbours, and to the Metropolis test.
        usable, here = jnp.isfinite(values).all(axis=0), values[0]
        rises = jnp.where(usable, values - here, 0.0)
        gradient = (weights * nodes.T) @ rises
        second = weights * (np.eye(count)[..., None] - nodes.T[:, None] * nodes.T)
        curvature = second @ rises + jnp.where(usable, 0.0, np.eye(count)[..., None])
        room = _CANCELLING[0] + _CANCELLING[1] * jnp.where(usable, jnp.abs(here), 0.0)
        pivots, shifts, ratios = _positive_factors(gradient, curvature, room)

        scale, (upper, lower) = layout.by_slot(sd, 1.0), np.triu_indices(count, 1)
        couplings = [ratios * scale[upper] / scale[lower]] if count > 1 else []
        data = _combined(layout.by_slot(eta), *couplings) + scale * shifts
        leaves = pivots / scale**2, data, *couplings
        return SteinApproximation(self, eta, variance, leaves, here)


class SteinApproximation(NamedTuple):
    likelihood: SteinLikelihood
    eta: Array
    variance: Array
    leaves: Leaves  # w and t as [slot, row], and l as [pair of slots, row] if there are pairs
    values: Array  # of the rows, at that η

    def remainder(self, eta: Array) -> Remainder:
        def values(eta: Array) -> tuple[Array, Any]:
            rows, separable = self.likelihood.rows(eta)
            return rows - self._pseudo(eta), separable

        found, pull_back, separable = jax.vjp(values, eta, has_aux=True)
        return Remainder(found, pull_back(jnp.ones_like(found))[0], separable)

    def step(self, to: Array, remainder: Array, deviation: Array) -> Step:
        """Each row cuts its step by how much less it gains than the quadratic promised."""
        before, layout = self._pseudo(self.eta), self.likelihood.layout
        moved = _combined(layout.by_slot(to - self.eta), *self.leaves[2:])
        promised = jnp.abs(self._pseudo(to) - before) + sum(self.leaves[0] * moved**2) / 2
        shortfall = jnp.maximum(self.values - before - remainder - 1, 0) / (1 + promised)
        share = layout.least(
            jnp.where(shortfall < jnp.inf, 1 / (1 + jnp.log1p(4 * shortfall)), 0.1)
        )
        step, old = share * (to - self.eta), self.variance
        logs = jnp.split(jnp.log(deviation**2 + 1e-6 * old), np.cumsum(self.likelihood.sizes)[:-1])
        typical = jnp.concatenate([jnp.full(len(part), jnp.exp(part.mean())) for part in logs])
        variance = jnp.clip(typical, old / _MOST_RESCALING, old * _MOST_RESCALING)
        # A step that was cut may have crossed a kink, which the next nodes must then span.
        variance = jnp.maximum(variance, jnp.where(share < 1, step**2 / 3, 0.0))
        variance = jnp.where(jnp.isnan(typical), old, variance)
        squares = step**2 / old + (jnp.log(variance / old) / 4) ** 2
        # A few groups with two modes may never settle, and the others need not wait for them.
        change = jnp.sqrt(jnp.minimum(squares, 1 + 0 * squares).mean()) / 2
        return Step(self.eta + step, variance, jnp.where(change < jnp.inf, change, jnp.inf))

    def _pseudo(self, eta: Array) -> Array:
        return reduce(jnp.add, pseudo_terms(self.likelihood.layout.by_slot(eta), *self.leaves))


def pseudo_terms(eta: Array, weights: Array, data: Array, *couplings: Array) -> Any:
    """All are [slot, row], but for the couplings."""
    return -weights * (_combined(eta, *couplings) - data) ** 2 / 2


def cubature(layout: RowLayout) -> tuple[np.ndarray, np.ndarray]:
    """Nodes [node, slot] and weights for N(0, I), with the origin first.

    The rule is McNamee and Stenger's (1967) of degree five, or Gauss's of five nodes where it is
    cheap, as that reaches a kink from further off.
    """
    if (count := len(layout.predictors)) == 1 and len(layout.row) <= _FEW_SUMMANDS:
        points, masses = np.roll(np.polynomial.hermite_e.hermegauss(5), -2, axis=1)
        return points[:, None], masses / masses.sum()
    axes = [sign * axis for axis in np.sqrt(3) * np.eye(count) for sign in (1, -1)]
    corners = [a + b for a, b in itertools.combinations(axes, 2) if (a + b).any()]
    weights = [1 + count * (count - 7) / 18, (4 - count) / 18, 1 / 36]
    nodes = np.array([np.zeros(count), *axes, *corners])
    return nodes, np.repeat(weights, [1, len(axes), len(corners)])


def _combined(eta: Array, couplings: Array | None = None) -> Array:
    if couplings is None:
        return eta
    combined = list(eta)
    for coupling, k, j in zip(couplings, *np.triu_indices(len(eta), 1), strict=True):
        combined[k] += coupling * eta[j]
    return jnp.stack(combined)


def _positive_factors(gradient: Array, curvature: Array, room: Array) -> tuple[Array, ...]:
    """L D Lᵀ, with D⁻¹L⁻¹ times the gradient: (D, that, L's entries).

    A curvature that is negative counts by its size, which sends Newton's method uphill, and a
    correlation beyond one is cut. So a row that is concave keeps its own.
    """
    pivots, shifts, couplings = [], [], []
    own = np.eye(len(gradient), dtype=bool)[..., None]
    curvature = jnp.where(own, jnp.abs(curvature), curvature)
    for _ in range(len(gradient)):
        pivots.append(pivot := jnp.maximum(curvature[0, 0], gradient[0] ** 2 / room + 1e-12))
        shifts.append(gradient[0] / pivot)
        rest = curvature[1:, 1:]
        bound = _MOST_CORRELATION * jnp.sqrt(pivot * jnp.maximum(jnp.diagonal(rest).T, 0))
        couplings.append(column := jnp.clip(curvature[0, 1:], -bound, bound) / pivot)
        curvature = rest - pivot * column[:, None] * column
        gradient = gradient[1:] - column * gradient[0]
    return jnp.stack(pivots), jnp.stack(shifts), jnp.concatenate(couplings)
