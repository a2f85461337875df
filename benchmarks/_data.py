"""The data of the `own_models` suite, which every sampler shares."""

import numpy as np


def schools() -> tuple[np.ndarray, ...]:
    return np.array([15.0, 10, 16, 11, 9, 11, 10, 18]), np.array([28.0, 8, -3, 7, -1, 1, 18, 12])


def mixed(groups: int) -> tuple[np.ndarray, ...]:
    """Correlated intercepts and slopes, two more fixed effects, and 1 to 19 rows a group."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(groups), rng.integers(1, 20, groups))
    t, *covariates, errors = rng.normal(size=(4, len(group)))
    design = np.column_stack(covariates)
    lines = rng.multivariate_normal([1, 0.5], [[1, 0.15], [0.15, 0.25]], groups)
    data = lines[group, 0] + lines[group, 1] * t + design @ [0.3, -0.2] + errors
    return group, t, design, data


def process() -> tuple[np.ndarray, ...]:
    grid = np.linspace(0, 10, 40)
    data = np.sin(grid) + 0.5 * np.sin(2.3 * grid) + np.random.default_rng(0).normal(0, 0.2, 40)
    return grid, data


def inverse() -> tuple[np.ndarray, ...]:
    grid = np.linspace(0, 1, 64)
    blur = np.exp(-0.5 * ((grid[:, None] - grid) / 0.04) ** 2)
    blur /= blur.sum(axis=1, keepdims=True)
    truth = np.exp(-(((grid - 0.25) / 0.06) ** 2)) + 0.6 * ((grid > 0.55) & (grid < 0.8))
    data = blur @ truth + np.random.default_rng(0).normal(0, 0.02, 64)
    return blur, data
