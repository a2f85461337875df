"""Draws from the deblurring model's priors and likelihood.

Written in NumPy from the paper's formulas, and sharing no code with `marco.models`, so that a
mistake in the library's model cannot hide by being made twice.
"""

import numpy as np

NOISE_SD, PRIOR_SD = 0.01, 0.0625
Y_MEAN = np.array([np.log(1.8), np.log(1.8), 0.0])
Y_SD = np.array([0.35, 0.35, 0.45])
# The prior says nothing of the image's mean. It is a location parameter with a flat prior, so
# ranks are uniform at whatever value it is fixed.
IMAGE_MEAN = 0.5


def draw_blurs(rng: np.random.Generator, count: int) -> np.ndarray:
    """y = (log s1, log s2, atanh ρ), as [count, 3]."""
    return Y_MEAN + Y_SD * rng.standard_normal((count, 3))


def draw_images(
    rng: np.random.Generator, count: int, size: int, prior_sd: float = PRIOR_SD
) -> np.ndarray:
    """[count, size, size]."""
    white = np.fft.fft2(rng.standard_normal((count, size, size)))
    return IMAGE_MEAN + np.fft.ifft2(white * np.sqrt(prior_power(size, prior_sd))).real


def prior_power(size: int, prior_sd: float) -> np.ndarray:
    """The prior variance of each orthonormal Fourier coefficient; 0 for the mean."""
    along_axis = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(size))
    laplacian = along_axis[:, None] + along_axis
    laplacian[0, 0] = np.inf
    return prior_sd**2 / laplacian


def kernel(y: np.ndarray, size: int) -> np.ndarray:
    """The blur kernel as the paper prints it, unnormalised: y[..., 3] -> [..., size, size]."""
    log_s1, log_s2, atanh_rho = np.moveaxis(y, -1, 0)[..., None, None]
    offsets = np.fft.fftfreq(size, 1 / size)
    u, v, rho = offsets[:, None] / np.exp(log_s1), offsets / np.exp(log_s2), np.tanh(atanh_rho)
    return np.exp(-0.5 * (u**2 - 2 * rho * u * v + v**2) / (1 - rho**2))


def blur(images: np.ndarray, y: np.ndarray) -> np.ndarray:
    """B(y) x. Leading axes broadcast."""
    weights = kernel(y, images.shape[-1])
    weights /= weights.sum(axis=(-2, -1), keepdims=True)
    return np.fft.irfft2(np.fft.rfft2(images) * np.fft.rfft2(weights), images.shape[-2:])


def observe(
    rng: np.random.Generator, images: np.ndarray, y: np.ndarray, noise_sd: float = NOISE_SD
) -> np.ndarray:
    return blur(images, y) + noise_sd * rng.standard_normal(images.shape)
