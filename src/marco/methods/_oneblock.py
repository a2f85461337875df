"""One-block (Rue and Held, 2005): propose y* and x* ~ p(x | y*), and accept or reject both."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._keys import INDEX, Stream
from marco.core._model import PyTree
from marco.core._variables import flatten
from marco.methods._conditional import draw_x
from marco.methods._job import Job
from marco.methods._marco import MarginalState, marco_kernel
from marco.runtime._batching import plan
from marco.runtime._chains import CompiledChains, in_blocks

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


def oneblock_kernel(
    marginal: "SamplingAlgorithm", sample_conditional: Callable[[jax.Array, PyTree], PyTree]
) -> "SamplingAlgorithm":
    """One-block around any BlackJAX algorithm on y: `marco_kernel`, but x stays when y does."""
    refreshing: Any = marco_kernel(marginal, sample_conditional)

    def step(rng_key: jax.Array, state: MarginalState) -> tuple[MarginalState, Any]:
        new, info = refreshing.step(rng_key, state)
        # On a discrete y, a proposal of the current point is accepted without a move.
        moved = jnp.any(flatten(new.position) != flatten(state.position))
        moved |= getattr(info, "is_accepted", False)
        return new._replace(x=_choose(moved, new.x, state.x)), info

    return refreshing._replace(step=step)


def _choose(moved: jax.Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(partial(jnp.where, moved), new, old)


def draw_stepwise(
    job: Job, y: np.ndarray, moved: np.ndarray, store: Callable[[int, dict], None]
) -> None:
    """Pay for a proposal of x at every step, in order, as the textbook algorithm does."""
    chains, draws = moved.shape

    def step(key: jax.Array, carry: PyTree, number: jax.Array) -> tuple[PyTree, PyTree]:
        x, seed, chain, y, moved = carry
        x = _choose(moved[number], draw_x(job, seed, chain, number, y[number]), x)
        return (x, *carry[1:]), x

    unset = jax.tree.map(lambda x: np.zeros((chains, *x.shape), x.dtype), job.layout.x_variables)
    seed, key = job.settings.seed, ("stepwise", job.layout.groups, draws)
    lanes, *_ = plan(job.runtime, partial(draw_x, job), *[INDEX] * 3, job.flat_y, key=key)
    carries = unset, np.full(chains, seed), np.arange(chains), y, moved
    walkers = CompiledChains(job.runtime, step, carries, seed, Stream.CONDITIONAL, lanes, key)

    def take(done: int, steps: int) -> int:
        block = walkers.advance(steps)
        job.runtime.map(lambda chain: store(chain * draws + done, block[chain]), range(chains))
        return len(jax.tree.leaves(block)[0])

    in_blocks(draws, take)
