"""The library's kernels on the grid targets, against the matrices."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import marco
from marco_paper.theory import matrices
from marco_paper.theory.compiling import quick_jit
from marco_paper.theory.grids import Grid

SCALE = 4.0
CHAINS = 16
KERNELS = {"oneblock": marco.oneblock_kernel, "marco": marco.marco_kernel}
_RIVAL = {"marco": "oneblock", "oneblock": "marco"}


def table(
    targets: dict[str, Grid], seed: int, steps: int, kernels: Mapping[str, Callable] = KERNELS
) -> pd.DataFrame:
    """How well each kernel's transition counts fit its own matrix, and the other kernel's."""
    rows, rng = [], np.random.default_rng(seed)
    for sampler, wrap in kernels.items():
        run = quick_jit(partial(_paths, wrap, steps))
        for name, grid in targets.items():
            starts = rng.choice(len(grid.y), CHAINS, p=grid.marginal)
            paths = np.asarray(run(rng.integers(2**31), starts, grid))
            counts = np.zeros((grid.joint.size,) * 2)
            np.add.at(counts, (paths[:, :-1], paths[:, 1:]), 1)
            own, rival = (matrices.SAMPLERS[s](grid, SCALE) for s in (sampler, _RIVAL[sampler]))
            rows.append(
                {
                    "target": name,
                    "sampler": sampler,
                    "transitions": int(counts.sum()),
                    "p_value": goodness_of_fit(counts, own),
                    "rival_p_value": goodness_of_fit(counts, rival),
                }
            )
    return pd.DataFrame(rows)


def goodness_of_fit(counts: np.ndarray, kernel: np.ndarray) -> float:
    """The p-value of Pearson's test of transition counts; 0 if an impossible move was made."""
    if counts[kernel == 0].any():
        return 0.0
    statistic, freedom = 0.0, 0
    for observed, expected in zip(counts, counts.sum(axis=1)[:, None] * kernel, strict=True):
        # The χ² law needs large cells, so a row's rarest moves share one.
        order = np.argsort(expected)
        rare = max(np.sum(expected < 10), np.searchsorted(expected[order].cumsum(), 10) + 1)
        cells = np.r_[0, rare : len(order)]
        if len(cells) > 1:
            seen, due = (np.add.reduceat(row[order], cells) for row in (observed, expected))
            statistic += ((seen - due) ** 2 / due).sum()
            freedom += len(cells) - 1
    return float(special.chdtrc(freedom, statistic))


def _paths(wrap: Callable, steps: int, seed: jax.Array, starts: jax.Array, grid: Grid) -> jax.Array:
    """State numbers [chain, step]. x and y are cell numbers."""
    offsets, probabilities = matrices.jumps(SCALE)
    y_points, x_points = grid.conditional.shape

    def log_marginal(y: jax.Array) -> jax.Array:
        return jnp.where((y >= 0) & (y < y_points), jnp.log(grid.marginal)[y], -jnp.inf)

    def propose(key: jax.Array, y: jax.Array) -> jax.Array:
        return y + offsets[0] + _pick(key, probabilities.cumsum())

    def sample_conditional(key: jax.Array, y: jax.Array) -> jax.Array:
        return _pick(key, jnp.cumsum(grid.conditional, axis=1)[y])

    algorithm = wrap(blackjax.rmh(log_marginal, propose), sample_conditional)

    def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        state, _ = algorithm.step(key, state)
        return state, state.position * x_points + state.x

    def chain(y: jax.Array, keys: jax.Array) -> jax.Array:
        return jax.lax.scan(step, algorithm.init(y, keys[0]), keys[1:])[1]

    return jax.vmap(chain)(starts, jax.random.split(jax.random.key(seed), (CHAINS, steps + 2)))


def _pick(key: jax.Array, cumulative: Any) -> jax.Array:
    return jnp.sum(cumulative[:-1] < jax.random.uniform(key))
