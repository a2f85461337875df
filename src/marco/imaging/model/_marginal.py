"""The posterior of the parameters, with the image integrated out, and its mode."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import approx_fprime

from marco.imaging.model._parameters import Prior
from marco.imaging.model._periodogram import Periodogram
from marco.imaging.model._spectrum import SHARED, coefficients


class Mode(NamedTuple):
    theta: np.ndarray
    information: np.ndarray  # Fisher's, plus the prior's precision, over the free parameters
    log_density: float


def signal_and_noise(theta: Any, features: Any, xp: ModuleType = np) -> tuple[Any, Any]:
    """The variance of the blurred scene [component, frequency] and of the noise [component, 1]."""
    shared, own, log_noise = coefficients(theta, xp)
    # Sums, not matrix products: XLA fuses these into one pass over the frequencies.
    common: Any = sum(shared[j] * features[j] for j in range(SHARED))
    log_signal = common[None, :] + own[:, :1] * features[SHARED][None, :]
    log_signal = log_signal + own[:, 1:] * features[SHARED + 1][None, :]
    return xp.exp(xp.maximum(log_signal, -80.0)), xp.exp(log_noise)[:, None]


def log_marginal(theta: Any, data: Periodogram, prior: Prior, xp: ModuleType = np) -> Any:
    """Each power is exponential, with the variance of its Fourier coefficient as mean."""
    signal, noise = signal_and_noise(theta, data.features, xp)
    variance = signal + noise
    free = prior.free
    standardised = (theta[free] - prior.mean[free]) / prior.sd[free]
    misfit = xp.sum(xp.log(variance) + data.power / variance)
    return -data.weight * misfit - 0.5 * xp.sum(standardised**2)


def find_mode(start: np.ndarray, data: Periodogram, prior: Prior) -> Mode:
    """Fisher scoring, with steps halved until they climb."""
    theta, height = start, log_marginal(start, data, prior)
    for _ in range(100):
        score, information = _score_and_information(theta, data, prior)
        step = np.zeros_like(theta)
        step[prior.free] = np.linalg.solve(information, score)
        if score @ step[prior.free] < 0.01:
            break
        step /= max(1.0, abs(step).max())
        for _ in range(20):
            if (higher := log_marginal(theta + step, data, prior)) > height:
                break
            step /= 2
        else:
            break
        theta, height = theta + step, higher
    return Mode(theta, information, float(height))


def _score_and_information(
    theta: np.ndarray, data: Periodogram, prior: Prior
) -> tuple[np.ndarray, np.ndarray]:
    def weights_of(theta: np.ndarray, component: int) -> np.ndarray:
        shared, own, log_noise = coefficients(theta)
        return np.concatenate([shared, own[component], log_noise[component, None]])

    free = prior.free
    score = (prior.mean - theta)[free] / prior.sd[free] ** 2
    information = np.diag(prior.sd[free] ** -2.0)
    signal, noise = signal_and_noise(theta, data.features)
    for component, variance in enumerate(signal + noise):
        share = signal[component] / variance
        slopes = np.vstack([share * data.features, 1 - share])  # of log variance, by weight
        chain = approx_fprime(theta, weights_of, 1e-7, component)[:, free]
        score += data.weight * chain.T @ (slopes @ (data.power[component] / variance - 1))
        information += data.weight * chain.T @ (slopes @ slopes.T) @ chain
    return score, information
