"""Looks at a derivation at one y: is the conditional proper, and does it match the density?"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.routes._derivation import Derivation, Leaves


def measure(derivation: Derivation, y: Leaves, noise: jax.Array) -> tuple:
    """What a `Probe` needs from JAX."""
    factor = derivation.solver.factorise(*y)
    x = factor.draw(noise)
    terms = derivation.terms(*derivation.unpack(jnp.where(jnp.isfinite(x), x, 1.0)), *y)
    fall = factor.fall(noise) if factor.fall else jnp.sum(derivation.solver.live * noise**2) / 2
    return terms, factor.log_peak() - fall, factor.workings(noise)


class Probe:
    def __init__(self, derivation: Derivation, y: np.ndarray, measured: Any) -> None:
        terms, expected, workings = measured
        self.y, self.terms = y, np.array(terms)
        self.factor = derivation.solver.examine(workings)
        # log p(x, y) by the user's own computation, less log p(y) + log p(x | y), at a draw.
        self.gap = float(self.terms.sum() - expected)
        self._slack = 1e-6 * (derivation.size + np.abs(self.terms).sum())

    @property
    def agrees(self) -> bool:
        """Whether rounding could explain the gap."""
        excess = abs(self.gap) - self._slack
        return excess <= 0 or not excess > self.factor.rounding
