"""log p(observed | y) for the deblurring model, the inner loop of its samplers.

One frequency adds -½ (|d|²/(σ² g) + log g), where g = 1 + |b|²/(σ²λ). In this form the constant
|d|²/σ² has already cancelled, so no two large numbers are subtracted. The mean of the image adds
nothing, since b = 1 there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.models._blur import (
    FINE_SUPPORTS,
    SUPPORTS,
    by_width,
    narrow_spectrum,
    usable,
    wide_spectrum,
)
from marco.models._fourier import Shape, mirrored, multiplicity, squared

BUNDLES = range(13, 5, -1)  # rows that may share a division and a logarithm
EXPONENT_SHARE = 0.6  # of a float's range for a product of g; the rest is left for the data

Spectrum = tuple[jax.Array, jax.Array]  # as `narrow_spectrum` gives it


def build_log_evidence(
    data: Any, ridge: np.ndarray, shape: Shape
) -> Callable[[jax.Array], jax.Array]:
    """Up to a constant. `data` is the transform in units of the noise, and `ridge` is σ²λ."""
    strength = np.divide(1, ridge, out=np.zeros_like(ridge), where=ridge > 0)
    weights = 0.5 * multiplicity(shape)[:1]
    power = weights * (ridge > 0) * squared(data)

    def wide(y: jax.Array) -> jax.Array:
        g = 1 + strength * squared(wide_spectrum(y, shape))
        return -jnp.sum(power / g + weights * jnp.log(g))

    coarse, fine = usable(SUPPORTS, shape), usable(FINE_SUPPORTS, shape)

    def spectrum(y: jax.Array, support: int) -> Spectrum:
        spare = -(shape[0] // 2 + 1) % _bundle_size(strength, y.dtype)
        return narrow_spectrum(y, shape, support, spare)

    def narrow(y: jax.Array, widest: int) -> jax.Array:
        least = by_width(y, fine[:-1], spectrum, partial(spectrum, support=widest))
        return _bundled(least, power, strength, shape)[0]

    def narrow_with_gradient(y: jax.Array, support: int) -> tuple[jax.Array, jax.Array]:
        parts, pull_back = jax.vjp(partial(spectrum, support=support), y)
        value, slopes = _bundled(parts, power, strength, shape)
        return value, pull_back(slopes)[0]

    @jax.custom_jvp
    def log_evidence(y: jax.Array) -> jax.Array:
        return by_width(y, fine[-1:], narrow, wide)

    @log_evidence.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Differentiating through the switch would fill the other branches' residuals with zeros.
        value, gradient = by_width(
            primals[0], coarse, narrow_with_gradient, jax.value_and_grad(wide)
        )
        return value, jnp.sum(gradient * tangents[0])

    return log_evidence


def _bundle_size(strength: np.ndarray, dtype: Any) -> int:
    """The size that wastes the fewest rows, among those whose products cannot overflow."""
    rows = len(strength) // 2 + 1
    largest = np.cumsum(2 * np.log1p(strength[:rows].max(axis=1)))  # strength falls row by row
    limit = EXPONENT_SHARE * np.log(np.finfo(dtype).max)
    safe = [size for size in BUNDLES if size <= rows and largest[size - 1] < limit]
    return min(safe, key=lambda size: -rows % size, default=1)


def _bundled(
    spectrum: Spectrum, power: Any, strength: np.ndarray, shape: Shape
) -> tuple[jax.Array, Spectrum]:
    """The value for a narrow blur, and its derivative by the spectrum.

    Divisions and logarithms would take most of the time. So the frequencies ±ω1 of several rows
    are put over a common denominator, whose logarithm is also the sum of theirs.
    """
    even, odd = spectrum
    size, rows = _bundle_size(strength, even.dtype), shape[0] // 2 + 1
    spare = -rows % size
    # A row that is spare, or is its own mirror image, gets g = 1 and no power, and adds nothing.
    index = np.arange(rows + spare) % rows
    keep_up = (np.arange(rows + spare) < rows)[:, None]
    keep_down = keep_up & mirrored(shape[0])[index, None]
    strengths = keep_up * strength[index], keep_down * strength[-index]
    powers = keep_up * power[index], keep_down * power[-index]
    weights = 0.5 * multiplicity(shape)[:1]

    numerator, denominator, length = 0.0, 1.0, len(index) // size
    for part in (slice(start, start + length) for start in range(0, len(index), length)):
        up = 1 + strengths[0][part] * (even[part] - odd[part]) ** 2
        down = 1 + strengths[1][part] * (even[part] + odd[part]) ** 2
        pair = powers[0][part] * down + powers[1][part] * up
        numerator, denominator = (
            numerator * (up * down) + pair * denominator,
            denominator * (up * down),
        )
    terms = numerator / denominator + weights * jnp.log(denominator)

    def slope(b: jax.Array, strength: np.ndarray, power: Any) -> jax.Array:
        inverse = 1 / (1 + strength * b**2)
        return 2 * strength * b * inverse * (power * inverse - weights)

    up, down = map(slope, (even - odd, even + odd), strengths, powers)
    return -jnp.sum(terms), (up + down, down - up)
