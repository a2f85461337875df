"""Real periodic images on `rfft2`'s half grid, with the unitary normalisation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.runtime._random import complex_normal, threefry

Shape = tuple[int, int]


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
