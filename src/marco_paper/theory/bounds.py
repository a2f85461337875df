"""MALA's step size and mixing-time bound (Wu, Schmidler and Chen, 2022), as the paper states them.

Their constants c₀, c₁ and c₂ are unknown. Here c₁ = 1, c₂ is too small to matter, and c₀ makes the
step 1 / (L √d) when β / ε is the largest argument of the logarithm.
"""

from typing import Any

import numpy as np

WARMTH = 10.0  # β
ACCURACY = 0.1  # ε


def step_size(dim: int, smoothness: float, condition: float) -> float:
    """`condition` is the isoperimetric condition number, L / ψ²."""
    shrink = (np.log(WARMTH / ACCURACY) / _logarithm(dim, condition)) ** 2
    return float(shrink / (smoothness * np.sqrt(dim)))


def mixing_time(dim: Any, condition: Any) -> Any:
    leading = condition * np.sqrt(dim) * _logarithm(dim, condition) ** 3
    return leading + np.log(2 * WARMTH / ACCURACY)


def _logarithm(dim: Any, condition: Any) -> Any:
    return np.log(np.maximum(np.maximum(dim, condition), WARMTH / ACCURACY))
