"""The paper's semi-blind deblurring model, diagonal in the Fourier basis.

With blur b, data d, noise variance σ² and prior precision λ at one frequency, that mode of x has
precision |b|²/σ² + λ and mean conj(b) d / (|b|² + σ²λ).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._arguments import positive
from marco.core._model import Model
from marco.models._blur import blur_spectrum
from marco.models._blur_marginal import build_log_evidence
from marco.models._fourier import Shape, draw_field, laplacian, multiplicity, squared
from marco.models._grey_image import grey_image

Y_MEAN = np.array([np.log(1.8), np.log(1.8), 0.0])
Y_SD = np.array([0.35, 0.35, 0.45])
# Draws are float32 while its rounding stays under a thousandth of a pixel's posterior sd.
FLOAT32_RANGE = 1e4
FLOAT32_SCALES = (1e-12, 1e12)


def deblurring(observed: Any, noise_sd: float = 0.01, prior_sd: float = 0.0625) -> Model:
    """The posterior of a sharp image x and its blur y = (log s1, log s2, atanh ρ).

    observed = B(y) x + noise, where B is a periodic Gaussian blur with s1 along axis 0. x has the
    intrinsic prior with precision L / prior_sd², L being the periodic five-point Laplacian, and
    y ~ N((log 1.8, log 1.8, 0), diag(0.35, 0.35, 0.45)²). Chains start from that prior.

    Args:
        observed: A grey image of any shape. Under `jit` or `vmap` it may be a traced value.
        noise_sd: The sd of the noise in each pixel.
        prior_sd: The prior's scale for differences of neighbouring pixels.
    """
    noise_sd, prior_sd = positive("noise_sd", noise_sd), positive("prior_sd", prior_sd)
    data: Any
    if isinstance(observed, jax.core.Tracer):
        data, dtype = jnp.fft.rfft2(observed, norm="ortho"), np.dtype(np.float64)
    else:
        observed = grey_image("observed", observed)
        data, dtype = np.fft.rfft2(observed, norm="ortho"), _dtype(observed, noise_sd, prior_sd)
    shape: Shape = observed.shape
    ridge = laplacian(shape) * (noise_sd / prior_sd) ** 2  # σ²λ
    weights = multiplicity(shape)
    log_evidence = build_log_evidence(data / noise_sd, ridge, shape)

    def log_prior(y: jax.Array) -> jax.Array:
        return -0.5 * jnp.sum(((y - Y_MEAN) / Y_SD) ** 2)

    def log_marginal(y: jax.Array) -> jax.Array:
        y = jnp.asarray(y, float)
        return log_evidence(y) + log_prior(y)

    def sample_conditional(key: jax.Array, y: jax.Array) -> jax.Array:
        precision = jax.dtypes.canonicalize_dtype(dtype)
        real, imag = (part.astype(precision) for part in blur_spectrum(y, shape))
        d_real, d_imag = data.real.astype(precision), data.imag.astype(precision)
        gain = 1 / (real**2 + imag**2 + ridge.astype(precision))
        mean = jax.lax.complex(
            gain * (real * d_real + imag * d_imag), gain * (real * d_imag - imag * d_real)
        )
        return draw_field(key, mean, noise_sd * jnp.sqrt(gain), shape, precision)

    def init(key: jax.Array) -> jax.Array:
        return Y_MEAN + Y_SD * jax.random.normal(key, (3,))

    def log_joint(x: jax.Array, y: jax.Array) -> jax.Array:
        y, modes = jnp.asarray(y, float), jnp.fft.rfft2(jnp.asarray(x, float), norm="ortho")
        residual = jax.lax.complex(*blur_spectrum(y, shape)) * modes - data
        energy = jnp.sum(weights * (squared(residual) + ridge * squared(modes)))
        return log_prior(y) - 0.5 * energy / noise_sd**2

    return Model(log_marginal, sample_conditional, init, log_joint)


def _dtype(observed: np.ndarray, noise_sd: float, prior_sd: float) -> np.dtype:
    least_sd = 1 / np.hypot(1 / noise_sd, 2 / prior_sd)
    ordinary = all(FLOAT32_SCALES[0] < sd < FLOAT32_SCALES[1] for sd in (noise_sd, prior_sd))
    fits = np.abs(observed).max() < FLOAT32_RANGE * least_sd
    return np.dtype(np.float32 if ordinary and fits else np.float64)
