"""MALA's measured mixing on Gaussians, as the dimension and the condition number grow.

The precision is diag(1, κ, ..., κ), and y is the first two coordinates. So the marginal is as badly
conditioned as the joint, which is MarCo's worst case. Chains start from the target restricted to
the top 1 / β of the soft coordinate, a β-warm start with x ~ p(x | y).
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from marco_paper.theory import bounds

Y_DIM = 2
SWEEPS = {
    "dimension": [(dim, 4) for dim in (4, 16, 64, 256, 1024)],
    "condition": [(16, condition) for condition in (2, 4, 16, 64)],
}
_LEVELS = np.linspace(0.02, 0.98, 49)


def table(seed: int, chains: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    rows = []
    for sweep, cases in SWEEPS.items():
        for dim, condition in cases:
            isoperimetric = condition * np.pi / 8
            for sampler, moved in (("joint", dim), ("marco", Y_DIM)):
                step_size = bounds.step_size(moved, condition, isoperimetric)
                bound = bounds.mixing_time(moved, isoperimetric)
                path = soft_coordinate(rng, chains, moved, condition, step_size)
                rows.append(
                    {
                        "sweep": sweep,
                        "sampler": sampler,
                        "dimension": dim,
                        "condition": condition,
                        "bound": bound,
                        "measured": _first_close(path, int(bound)),
                    }
                )
    return pd.DataFrame(rows)


def soft_coordinate(
    rng: np.random.Generator, chains: int, dim: int, condition: float, step_size: float
) -> Iterator[np.ndarray]:
    """The soft coordinate of each MALA chain, step by step.

    MALA commutes with rotations of the stiff coordinates, so their squared length is all the state
    they need, and a step costs the same in any dimension.
    """
    soft = -special.ndtri((np.arange(chains) + 0.5) / (chains * bounds.WARMTH))
    stiff = rng.chisquare(dim - 1, chains) / condition
    while True:
        yield soft
        noise = np.sqrt(2 * step_size) * rng.standard_normal((2, chains))
        across = 4 * step_size * rng.standard_gamma((dim - 2) / 2, chains)
        new_soft = (1 - step_size) * soft + noise[0]
        new_stiff = ((1 - step_size * condition) * np.sqrt(stiff) + noise[1]) ** 2 + across
        # On a Gaussian, MALA's log acceptance ratio is (h / 4) Σ λ² (z² − z*²).
        log_ratio = step_size / 4 * (soft**2 - new_soft**2 + condition**2 * (stiff - new_stiff))
        accept = -rng.standard_exponential(chains) < log_ratio
        soft, stiff = np.where(accept, new_soft, soft), np.where(accept, new_stiff, stiff)


def _first_close(path: Iterator[np.ndarray], limit: int) -> float:
    """The first step whose Kolmogorov distance, a lower bound on total variation, is within ε."""
    quantiles = special.ndtri(_LEVELS)
    for step, soft in zip(range(limit), path, strict=False):
        below = np.searchsorted(np.sort(soft), quantiles) / len(soft)
        if np.abs(below - _LEVELS).max() <= bounds.ACCURACY:
            return step
    return np.inf
