"""Real periodic images on `rfft2`'s half grid, with the unitary normalisation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Shape = tuple[int, int]

THREEFRY_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
THREEFRY_PARITY = np.uint32(0x1BD11BDA)


def laplacian(shape: Shape) -> np.ndarray:
    """The eigenvalues of the periodic five-point Laplacian."""
    rows, columns = np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])
    return 4 * np.sin(np.pi * rows[:, None]) ** 2 + 4 * np.sin(np.pi * columns[None, :]) ** 2


def mirrored(length: int) -> np.ndarray:
    """Per frequency of `rfft`: whether its negative is another frequency."""
    return (2 * np.arange(length // 2 + 1)) % length != 0


def multiplicity(shape: Shape) -> np.ndarray:
    """How many frequencies of the full grid each one of the half grid stands for."""
    return np.tile(1.0 + mirrored(shape[1]), (shape[0], 1))


def squared(z: Any) -> Any:
    return z.real**2 + z.imag**2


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
    """Two float32 normals of variance ½ from two random words, by Box and Muller's method.

    XLA does not vectorise sine and cosine on a CPU. Over half of the angle's range, seven terms
    of their series are exact to float32.
    """
    radius = jnp.sqrt(-jnp.log((a.astype(np.float32) + 0.5) * 2.0**-32))
    half = jax.lax.bitcast_convert_type(b, np.int32).astype(np.float32) * (np.pi * 2.0**-32)
    sine = cosine = jnp.zeros_like(half)
    for k in reversed(range(7)):
        sine = 1 / math.factorial(2 * k + 1) - half**2 * sine
        cosine = 1 / math.factorial(2 * k) - half**2 * cosine
    sine = half * sine
    return radius * (cosine**2 - sine**2), radius * (2 * sine * cosine)


def _white_spectrum(key: jax.Array, shape: Shape, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """The real and imaginary parts of the transform of white noise, without that transform."""
    if dtype != np.float32:
        spectrum = jnp.fft.rfft2(jax.random.normal(key, shape, dtype), norm="ortho")
        return spectrum.real, spectrum.imag
    # A column without a mirror holds both of a conjugate pair. The two read the same counter.
    row, column = np.indices((shape[0], shape[1] // 2 + 1))
    partner = np.where(mirrored(shape[1])[None, :], shape[0], -row % shape[0])
    counters = (np.minimum(row, partner) * column.shape[1] + column).astype(np.uint32)
    sign = np.sign(partner - row).astype(np.float32)
    real, imag = complex_normal(
        *threefry(jax.random.bits(key, (2,), np.uint32), jnp.asarray(counters))
    )
    return real * np.sqrt(2 - sign**2), imag * sign


def draw_field(key: jax.Array, mean: Any, sd: Any, shape: Shape, dtype: Any) -> jax.Array:
    """A Gaussian image whose Fourier modes are independent, with these means and sds."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    real, imag = _white_spectrum(key, shape, dtype)
    unitary = float(np.sqrt(shape[0] * shape[1]))
    mean, sd = jnp.asarray(mean), jnp.asarray(sd).astype(dtype)
    spectrum = jax.lax.complex(
        unitary * (mean.real.astype(dtype) + sd * real),
        unitary * (mean.imag.astype(dtype) + sd * imag),
    )
    return jnp.fft.irfft2(spectrum, shape)
