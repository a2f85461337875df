"""The transform of a periodic Gaussian blur with y = (log s1, log s2, atanh ρ).

s1 acts along axis 0, and the kernel sums to one. A narrow kernel is transformed by small matrix
products over its support, and a wide one by an FFT.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._arguments import positive
from marco.models._fourier import Shape
from marco.models._grey_image import grey_image

SUPPORT_SDS = 8.0  # the kernel is below 1.3e-14 of its peak from here on
SUPPORTS = (16, 32)  # offsets below these are kept; each costs compilation time
FINE_SUPPORTS = (14, 18, 24, 32)  # where little but the transform is compiled for each


def _kernel(y: jax.Array, rows: np.ndarray, columns: np.ndarray) -> jax.Array:
    u, v = rows[:, None] * jnp.exp(-y[0]), columns[None, :] * jnp.exp(-y[1])
    # (u² - 2ρuv + v²) / (1 - ρ²) as a sum of squares, which stays accurate as |ρ| nears 1.
    return jnp.exp(-0.5 * (u**2 + (v * jnp.cosh(y[2]) - u * jnp.sinh(y[2])) ** 2))


def wide_spectrum(y: jax.Array, shape: Shape) -> jax.Array:
    """Complex: along an even axis the offset -n/2 has no mirror image."""
    kernel = _kernel(y, *(np.fft.fftfreq(n, 1 / n).round() for n in shape))
    return jnp.fft.rfft2(kernel / kernel.sum())


def narrow_spectrum(
    y: jax.Array, shape: Shape, support: int, spare: int = 0
) -> tuple[jax.Array, jax.Array]:
    """(even, odd) for frequencies ω1, ω2 ≥ 0. The transform at (±ω1, ω2) is even ∓ odd.

    `spare` more rows follow, for a caller that needs a round number of them.
    """
    rows, columns = np.arange(support, dtype=float), np.arange(1.0 - support, support)
    kernel = _kernel(y, rows, columns) * np.where(rows > 0, 2.0, 1.0)[:, None]
    kernel = kernel / kernel.sum()
    down = 2 * np.pi * np.outer(np.arange(shape[0] // 2 + 1 + spare) / shape[0], rows)
    across = 2 * np.pi * np.outer(columns, np.fft.rfftfreq(shape[1]))
    product = partial(jnp.matmul, precision="highest")  # a GPU would round float32 further
    return (
        product(np.cos(down), product(kernel, np.cos(across))),
        product(np.sin(down), product(kernel, np.sin(across))),
    )


@jax.custom_batching.custom_vmap
def _widest_in_batch(level: jax.Array) -> jax.Array:
    """One branch for a whole batch. With one each, `vmap` would evaluate all of them."""
    return level


@_widest_in_batch.def_vmap
def _(size: int, batched: list[bool], level: jax.Array) -> tuple[jax.Array, bool]:
    return _widest_in_batch(level.max(axis=0) if batched[0] else level), False


def usable(supports: Sequence[int], shape: Shape) -> list[int]:
    return [support for support in supports if 2 * support <= min(shape)]


def by_width(
    y: jax.Array,
    supports: Sequence[int],
    narrow: Callable[[jax.Array, int], Any],
    wide: Callable[[jax.Array], Any],
) -> Any:
    """`narrow(y, support)` for the least support that holds the kernel, or else `wide(y)`."""
    if not supports:
        return wide(y)
    reach = SUPPORT_SDS * jnp.exp(jnp.max(jax.lax.stop_gradient(y)[:2]))
    level = _widest_in_batch(jnp.sum(reach > np.array(supports, float), dtype=np.int32))
    branches = [lambda y, support=support: narrow(y, support) for support in supports]
    return jax.lax.switch(level, [*branches, wide], y)


def blur_spectrum(y: jax.Array, shape: Shape) -> tuple[jax.Array, jax.Array]:
    """The real and imaginary parts on `rfft2`'s half grid."""

    def narrow(y: jax.Array, support: int) -> tuple[jax.Array, jax.Array]:
        even, odd = narrow_spectrum(y, shape, support)
        real = jnp.concatenate([even - odd, (even + odd)[(shape[0] - 1) // 2 : 0 : -1]])
        return real, jnp.zeros_like(real)

    def wide(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        spectrum = wide_spectrum(y, shape)
        return spectrum.real, spectrum.imag

    return by_width(jnp.asarray(y, float), usable(SUPPORTS, shape), narrow, wide)


def blur(image: Any, s1: float, s2: float, rho: float) -> np.ndarray:
    """`image` under the periodic Gaussian blur of `deblurring`, with no noise.

    Args:
        image: A grey image.
        s1: The blur's sd along axis 0, in pixels.
        s2: The same along axis 1.
        rho: Its correlation, between -1 and 1.
    """
    pixels = grey_image("image", image)
    if not -1 < rho < 1:
        raise ValueError(f"`rho` must lie strictly between -1 and 1, but is {rho}.")
    y = np.array([np.log(positive("s1", s1)), np.log(positive("s2", s2)), np.arctanh(rho)])
    with jax.enable_x64(True):
        spectrum = np.asarray(_compiled_spectrum(y, pixels.shape))
    return np.fft.irfft2(spectrum * np.fft.rfft2(pixels), pixels.shape)


_compiled_spectrum = jax.jit(wide_spectrum, static_argnums=1)
