"""Every random key of a run, from its seed."""

from enum import IntEnum
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's step
INDEX = np.int64(0)  # stands for any seed, chain or step when a program is compiled


class Stream(IntEnum):
    """The independent uses of a run's seed."""

    START = 0
    CHAIN = 1
    CONDITIONAL = 2
    JOINT_START = 3
    PILOT = 4
    PREDICTIVE = 5
    EVIDENCE = 6
    CHECK = 7


def mixed(words: Any) -> Any:
    """SplitMix64's output function, for JAX's and NumPy's 64-bit words alike."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


@partial(jax.jit, static_argnums=1, inline=True)
def key_at(seed: Any, stream: Stream, chain: Any, step: Any) -> jax.Array:
    """A key that depends on its place alone, never on batches, chunks or threads.

    Any two distinct Threefry keys give independent streams. So seed and stream pick a point among
    the 2**64 keys by SplitMix64, and chain and step count on from it. Three calls of `fold_in`
    would do the same, and take longer to compile than a small model does.
    """
    seed, chain, step = (jnp.asarray(index).astype(np.uint64) for index in (seed, chain, step))
    point = mixed(seed + np.uint64((stream + 1) * int(GOLDEN) % 2**64))
    point += (chain << 32) + step
    words = jnp.stack([point >> 32, point]).astype(np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")
