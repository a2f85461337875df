"""MarCo's gain in ESS over one-block, predicted from the rejection probability and measured.

For f with E[f | y] = 0 and conditional variance 1, MarCo's asymptotic variance is 1 and
one-block's is E[(1 + r(y)) / (1 − r(y))]. On the funnel, f = x exp(−y / 2) is such a function.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import marco
from marco_paper.theory.compiling import quick_jit

CHAINS = 8
DIM = 4
# Proposals are y − drift h y + √(2h) ζ on y ~ N(0, 1). Beyond h = 2 MALA's r(y) tends to 1 in the
# tails, and no run of this length sees the variance that they carry.
STEP_SIZES = {"rwm": (0.02, 0.15, 0.5, 1.3, 3.0, 7.0, 16.0), "mala": (0.4, 0.9, 1.3, 1.7)}
_DRIFT = {"rwm": 0.0, "mala": 1.0}


def constant_rate_gain(acceptance: Any) -> Any:
    """The gain if the acceptance probability were the same at every y."""
    return (2 - acceptance) / acceptance


def predict(kernel: str, step_size: float) -> tuple[float, float]:
    """(acceptance rate, gain), by quadrature over y and the proposal's noise."""
    nodes = np.linspace(-7, 7, 561)
    weights = np.exp(-0.5 * nodes**2) / np.exp(-0.5 * nodes**2).sum()
    y, shrink = nodes[:, None], 1 - _DRIFT[kernel] * step_size
    proposal = shrink * y + np.sqrt(2 * step_size) * nodes
    hastings = 0.5 * nodes**2 - (y - shrink * proposal) ** 2 / (4 * step_size)
    accept = np.exp(np.minimum(0, 0.5 * (y**2 - proposal**2) + hastings)) @ weights
    return weights @ accept, weights @ constant_rate_gain(accept)


def table(seed: int, draws: int) -> pd.DataFrame:
    """A row for each kernel on y and step size. The standard error is taken between chains."""
    rows, rng = [], np.random.default_rng(seed)
    runs = [quick_jit(partial(_run, w, draws)) for w in (marco.marco_kernel, marco.oneblock_kernel)]
    for kernel, step_sizes in STEP_SIZES.items():
        for step_size in step_sizes:
            given = rng.integers(2**31), rng.standard_normal(CHAINS), _DRIFT[kernel], step_size
            both = np.array([run(*given) for run in runs])
            # One chain at a time: [1, draw, (sampler, chain, coordinate)].
            ess = marco.diagnose(np.moveaxis(both, 2, 0)[None]).ess_bulk
            of_marco, of_oneblock = np.mean(1 / ess, axis=-1)
            gains = of_oneblock / of_marco
            acceptance, predicted = predict(kernel, step_size)
            rows.append(
                {
                    "kernel": kernel,
                    "acceptance": acceptance,
                    "predicted": predicted,
                    "measured": gains.mean(),
                    "standard_error": gains.std(ddof=1) / np.sqrt(CHAINS),
                }
            )
    return pd.DataFrame(rows)


def _run(
    wrap: Callable, draws: int, seed: jax.Array, starts: jax.Array, drift: float, step_size: float
) -> jax.Array:
    """f, as [chain, draw, coordinate]. The drift is traced, so both proposals share a program."""
    funnel, shrink = marco.models.funnel(DIM, 1.0), 1 - drift * step_size
    on_y = blackjax.rmh(
        funnel.log_marginal,
        lambda key, y: shrink * y + jnp.sqrt(2 * step_size) * jax.random.normal(key),
        lambda old, new: -((new.position - shrink * old.position) ** 2) / (4 * step_size),
    )
    algorithm = wrap(on_y, funnel.sample_conditional)

    def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        state, _ = algorithm.step(key, state)
        return state, state.x * jnp.exp(-state.position / 2)

    def chain(y: jax.Array, keys: jax.Array) -> jax.Array:
        return jax.lax.scan(step, algorithm.init(y, keys[0]), keys[1:])[1]

    return jax.vmap(chain)(starts, jax.random.split(jax.random.key(seed), (CHAINS, draws + 1)))
