"""The library's kernels on many deblurring problems at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation

import marco
from marco_paper.theory.compiling import quick_jit

# Ranks are uniform only if the kept draws are nearly independent, hence the thinning.
WARMUP, THINNING, KEPT = 150, 15, 19

Build = Callable[[jax.Array], marco.Model]


class Draws(NamedTuple):
    x: np.ndarray  # [replicate, draw, row, column]
    y: np.ndarray  # [replicate, draw, 3]


def posterior_draws(
    wrap: Callable, observed: np.ndarray, seed: int, build: Build = marco.models.deblurring
) -> Draws:
    """A chain on each observed image, started from the prior and not from the truth.

    Args:
        wrap: `marco.marco_kernel` or `marco.oneblock_kernel`, to go around the paper's MALA.
        observed: [replicate, row, column].
        seed: Of the chains alone.
        build: An observed image -> its model.
    """
    run = quick_jit(jax.vmap(partial(_chain, build, wrap)), long_run=observed.size > 10_000)
    with jax.enable_x64(True):
        x, y = run(jax.random.split(jax.random.key(seed), len(observed)), observed)
    return Draws(np.asarray(x, dtype=float), np.asarray(y))


def _chain(build: Build, wrap: Callable, key: jax.Array, observed: jax.Array) -> tuple[Any, Any]:
    model = build(observed)
    begin, adapt, _ = dual_averaging_adaptation(0.574)
    warm_blocks = WARMUP // THINNING

    def kernel(log_step_size: Any) -> Any:
        on_y = blackjax.mala(model.log_marginal, jnp.exp(log_step_size))
        return wrap(on_y, model.sample_conditional)

    # One loop both tunes and samples, since compiling a second would cost more than it saves.
    def step(warming: jax.Array, carry: Any, key: jax.Array) -> tuple[Any, None]:
        state, tuning = carry
        log_step_size = jnp.where(warming, tuning.log_step_size, tuning.log_step_size_avg)
        state, info = kernel(log_step_size).step(key, state)
        tuned = adapt(tuning, info.acceptance_rate)
        return (state, jax.tree.map(partial(jnp.where, warming), tuned, tuning)), None

    def block(carry: Any, given: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
        index, keys = given
        carry, _ = jax.lax.scan(partial(step, index < warm_blocks), carry, keys)
        return carry, (carry[0].x, carry[0].position)

    keys = jax.random.split(key, (1 + warm_blocks + KEPT, THINNING))
    start, keys = (kernel(0.0).init(model.init(keys[0, 0]), keys[0, 1]), begin(1e-2)), keys[1:]
    _, (x, y) = jax.lax.scan(block, start, (jnp.arange(len(keys)), keys))
    return x[warm_blocks:], y[warm_blocks:]
