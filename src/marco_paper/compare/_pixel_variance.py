"""The mean variance of a deblurred image's pixels, which is the sharpest test of their draws.

It is taken over what the model expects given the run's own draws of y, whose slow mixing would
otherwise be most of its error. The rest follows from how the pixels vary together given y.
"""

import math
from typing import Any

import numpy as np

from marco_paper.calibration import simulate
from marco_paper.compare._estimates import Estimate
from marco_paper.runs import Run

# The conditional is worked out at so many of the chain's draws, or at more while they fit.
_FEWEST_BLURS, _MOST_VALUES = 16, 2**21


def log_pixel_variance(observed: np.ndarray, run: Run, of_the_chains: bool) -> Estimate:
    """`run` is MarCo's or one-block's, with the pixels' sds among its arrays."""
    settings, y, sd = run.header["settings"], run.arrays["y"], run.arrays["x_sd"]
    thinning = math.ceil(y[..., 0].size / max(_FEWEST_BLURS, _MOST_VALUES // observed.size))
    blurs = y.reshape(-1, 3)[::thinning]
    spectra = np.array([_spectrum(observed, blur, settings) for blur in blurs])
    means, variances = spectra[:, 0], spectra[:, 1].real
    power = variances + np.abs(means - means.mean(axis=0)) ** 2  # [blur, frequency, frequency]

    stride = run.header.get("stride", 1)
    covariance = np.fft.ifft2(power.mean(axis=0)).real[::stride, ::stride]
    given_y = 2 * np.mean((covariance / covariance[0, 0]) ** 2) / _independent_images(run)
    totals = power.mean(axis=(1, 2))
    from_y = np.var(totals / totals.mean()) * (1 - 1 / thinning) / len(blurs)
    with np.errstate(divide="ignore"):
        ratio = np.log(np.mean(sd**2) / totals.mean())
    return Estimate(ratio, math.sqrt(given_y + from_y), len(blurs), of_the_chains)


def _spectrum(observed: np.ndarray, y: np.ndarray, settings: dict[str, Any]) -> list[np.ndarray]:
    """The conditional mean and variance of each of the image's Fourier coefficients."""
    kernel, noise = simulate.kernel(y, len(observed)), settings["noise_sd"] ** 2
    blur, prior = np.fft.fft2(kernel / kernel.sum()), simulate.prior_power(len(observed), 1.0)
    prior[0, 0] = np.inf
    variance = 1 / (np.abs(blur) ** 2 / noise + 1 / (settings["prior_sd"] ** 2 * prior))
    return [variance * blur.conj() * np.fft.fft2(observed, norm="ortho") / noise, variance]


def _independent_images(run: Run) -> float:
    """One-block repeats its image for as long as y stands still."""
    y = run.arrays["y"].reshape(-1, 3)
    if run.header["sampler"] == "marco":
        return len(y)
    repeats = np.unique(y, axis=0, return_counts=True)[1]
    return len(y) ** 2 / np.sum(repeats**2)
