"""The posterior of the parameters, with the image integrated out, and its mode.

Each power is exponential, with the variance of its Fourier coefficient as mean. The terms are
computed in the data's precision and summed in double.
"""

from typing import NamedTuple

import numpy as np

from marco.imaging.model.spectral._blurs import Blur
from marco.imaging.model.spectral._parameters import ParameterPrior
from marco.imaging.model.spectral._periodogram import Periodogram
from marco.imaging.model.spectral._spectrum import PER_COMPONENT, SHARED, coefficients, split

_BLOCK = 2**15  # numbers worked on at a time, to stay in the cache
_STEP = 3e-4  # for a pattern's gradients: wide enough for single precision
_LOG_RANGE = 60


class ParameterMode(NamedTuple):
    theta: np.ndarray
    information: np.ndarray  # Fisher's, plus the prior's precision, over the free parameters
    log_density: float


class Marginal:
    def __init__(self, data: Periodogram, blur: Blur, prior: ParameterPrior) -> None:
        self.data, self.blur, self.prior = data, blur, prior
        self._dtype = data.power.dtype
        self._known: np.ndarray | None = None
        if not blur.priors:
            self._known = self._pattern_power(np.empty(0), slice(None))

    def _pattern_power(self, own: np.ndarray, terms: slice) -> np.ndarray | None:
        if self._known is not None:
            return self._known[terms]
        if self.blur.pattern is None:
            return None
        own = own.astype(self._dtype)[..., None]
        transfer, departure = self.blur.pattern(own, *self.data.k[:, terms], self.data.leak)
        return abs(transfer) ** 2 + departure

    def _smooth_part(self, weights: np.ndarray, terms: slice) -> np.ndarray:
        logarithm = weights.astype(self._dtype) @ self.data.features[:, terms]
        return np.exp(logarithm.clip(-_LOG_RANGE, _LOG_RANGE, out=logarithm), out=logarithm)

    def signal_and_noise(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance of the blurred scene [component, frequency] and the noise [component, 1]."""
        weights, log_noise = coefficients(theta, self.blur)
        signal = self._smooth_part(weights, slice(None))
        if (pattern := self._pattern_power(split(theta, self.blur)[0], slice(None))) is not None:
            signal *= pattern
        return signal, np.exp(log_noise).astype(self._dtype)[:, None]

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """The log-density at a few dozen points [point, parameter], up to a constant."""
        weights, log_noise = coefficients(thetas.T, self.blur)
        own, noise = split(thetas.T, self.blur)[0], np.exp(log_noise).astype(self._dtype)
        misfit, length = np.zeros(len(thetas)), _BLOCK // len(thetas)
        for first in range(0, self.data.power.shape[1], length):
            terms = slice(first, first + length)
            pattern = self._pattern_power(own, terms)
            for index, power in enumerate(self.data.power[:, terms]):
                variance = self._smooth_part(weights[index].T, terms)
                if pattern is not None:
                    variance *= pattern
                variance += noise[index, :, None]
                ratio = power / variance
                ratio += np.log(variance, out=variance)
                misfit += ratio.sum(axis=1, dtype=np.float64)
        prior, free = self.prior, self.prior.free
        standardised = (thetas[:, free] - prior.mean[free]) / prior.sd[free]
        return -self.data.weight * misfit - 0.5 * np.sum(standardised**2, axis=1)

    def value(self, theta: np.ndarray) -> float:
        return float(self.values(theta[None])[0])

    def derivatives(
        self, theta: np.ndarray, curvature: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score and, if `curvature`, Fisher's information, over the free parameters."""
        data, prior, count = self.data, self.prior, len(self.blur.priors)
        nudged = theta[:, None] + _STEP * np.eye(len(theta))
        weights, log_noise = coefficients(theta, self.blur)
        chains = (coefficients(nudged, self.blur)[0] - weights[..., None]) / _STEP
        patterns = self._pattern_power(
            np.column_stack([theta, nudged])[:count, : count + 1], np.s_[:]
        )
        if patterns is not None:
            patterns = np.atleast_2d(patterns)
            pattern_gradients = (patterns[1:] - patterns[0]) / _STEP
        score, information = np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        for index, smooth in enumerate(self._smooth_part(weights, slice(None))):
            signal = smooth if patterns is None else smooth * patterns[0]
            variance = signal + np.exp(log_noise[index]).astype(self._dtype)
            share, residual = signal / variance, data.power[index] / variance - 1
            # The gradients of the log variance are `share` times each feature, and then these.
            others = (1 - share)[None]
            if patterns is not None:
                others = np.vstack([others, pattern_gradients * (smooth / variance)])
            noise_at = count + SHARED - 3 + len(PER_COMPONENT) * index
            identity = np.eye(len(theta))
            chain = np.vstack([chains[index], 2 * identity[noise_at], identity[: len(others) - 1]])
            score += np.concatenate([data.features @ (share * residual), others @ residual]) @ chain
            if curvature:
                rows = np.vstack([share * data.features, others], dtype=np.float64)
                information += chain.T @ (rows @ rows.T) @ chain
        free, precision = prior.free, prior.sd[prior.free] ** -2.0
        score = data.weight * score[free] + (prior.mean - theta)[free] * precision
        return score, data.weight * information[np.ix_(free, free)] + np.diag(precision)

    def find_mode(self, start: np.ndarray, tolerance: float = 0.01) -> ParameterMode:
        """Fisher scoring, with steps halved until the log density rises."""
        theta, value, free = start, self.value(start), self.prior.free
        for _ in range(100):
            score, information = self.derivatives(theta)
            step = np.zeros_like(theta)
            step[free] = np.linalg.solve(information, score)
            if score @ step[free] < tolerance:
                break
            step /= max(1.0, abs(step).max())
            for _ in range(12):
                if (trial := self.value(theta + step)) > value:
                    break
                step /= 2
            else:
                break
            theta, value, gained = theta + step, trial, trial - value
            if gained < tolerance / 10:
                break
        return ParameterMode(theta, information, value)

    def log_evidence(self, mode: ParameterMode) -> float:
        """Laplace's approximation, up to a constant that depends on the data alone."""
        volume = np.linalg.slogdet(mode.information)[1] / 2
        return mode.log_density - volume - np.log(self.prior.sd[self.prior.free]).sum()
