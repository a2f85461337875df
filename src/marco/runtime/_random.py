"""Noise in a form that XLA vectorises on a CPU."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._keys import GOLDEN, mixed
from marco.runtime.compiling._xla import once

THREEFRY_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
THREEFRY_PARITY = np.uint32(0x1BD11BDA)
SERIES_TERMS = {32: 7, 64: 11}
SERIES_SIZE = 128  # for fewer pairs, the series takes longer to compile than it saves


def threefry(key: jax.Array, counters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 (Salmon et al., 2011) of (0, counter): JAX's generator, bit for bit.

    On a CPU JAX runs the rounds as a loop over whole arrays. Written out, they fuse with what
    follows and stay in registers.
    """
    words = (key[0], key[1], key[0] ^ key[1] ^ THREEFRY_PARITY)
    a, b = words[0], counters + words[1]
    for block in range(5):
        for bits in THREEFRY_ROTATIONS[block % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + words[(block + 1) % 3], b + words[(block + 2) % 3] + np.uint32(block + 1)
    return a, b


def complex_normal(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two normals of variance ½ from two random words of their width, by Box and Muller's method.

    XLA does not vectorise sine and cosine on a CPU. Over half of the angle's range, a few terms
    of their series are exact to rounding.
    """
    bits = 8 * a.dtype.itemsize
    real, signed = np.dtype(f"float{bits}"), np.dtype(f"int{bits}")
    radius = jnp.sqrt(-jnp.log((a.astype(real) + 0.5) * 2.0**-bits))
    half = jax.lax.bitcast_convert_type(b, signed).astype(real) * (np.pi * 2.0**-bits)
    if a.size < SERIES_SIZE:
        return radius * jnp.cos(2 * half), radius * jnp.sin(2 * half)
    sine = cosine = jnp.zeros_like(half)
    for k in reversed(range(SERIES_TERMS[bits])):
        sine = 1 / math.factorial(2 * k + 1) - half**2 * sine
        cosine = 1 / math.factorial(2 * k) - half**2 * cosine
    sine = half * sine
    return radius * (cosine**2 - sine**2), radius * (2 * sine * cosine)


@partial(jax.jit, static_argnums=1, inline=True)
def normal(key: jax.Array, size: int) -> jax.Array:
    """Standard normals, in the widest precision that is turned on.

    The bits are SplitMix64's (Steele et al., 2014), from a state that the key picks. Threefry's
    twenty rounds would take longer to compile than the rest of a small model.
    """
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        return jax.random.normal(key, (size,))
    pairs, state = -(-size // 2), _state(jax.random.key_data(key))
    bits = (_split_mix(state, np.uint64(first), pairs) for first in (0, pairs))
    real, imag = map(once, complex_normal(*bits))
    # Under a concatenation, none of the above would be vectorised.
    return math.sqrt(2) * jnp.where(np.array([[True], [False]]), real, imag).ravel()[:size]


def uniform(words: jax.Array, first: jax.Array, size: int) -> jax.Array:
    """A stretch of the stream that a key's words pick: on the open unit interval, with 52 bits."""
    bits = _split_mix(_state(words), first, size) >> 12 | 1023 << 52
    return jax.lax.bitcast_convert_type(bits, np.float64) - (1 - 2.0**-53)


def _state(words: jax.Array) -> jax.Array:
    shifts = np.uint64(32) * (np.arange(len(words), dtype=np.uint64) % 2)
    return mixed(jnp.sum(words.astype(np.uint64) << shifts))


def _split_mix(state: jax.Array, first: Any, size: int) -> jax.Array:
    return mixed(state + GOLDEN * (jnp.arange(1, size + 1, dtype=np.uint64) + first))
