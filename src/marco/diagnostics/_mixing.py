"""R-hat and ESS of series [series, split chain, draw], after Vehtari et al. (2021)."""

from typing import NamedTuple

import numpy as np
from scipy import fft

# Most chains that mix well need few lags, and dot products give those faster than an FFT does.
LAG_STAGES = (4, 8, 16, 32, 64)
SLOW_CORRELATION = 0.85  # at lag 1; past it the dot products would be wasted


class Spread(NamedTuple):
    squares: np.ndarray  # the mean squared deviation within chains
    between: np.ndarray  # the variance of the chains' means
    length: int

    @property
    def within(self) -> np.ndarray:
        return self.squares * self.length / (self.length - 1)

    def rhat(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.sqrt((self.squares + self.between) / self.within)


def centre(series: np.ndarray) -> Spread:
    """Subtract each chain's mean in place."""
    means = series.mean(axis=2)
    series -= means[..., None]
    return Spread(_autocovariance(series, 0), means.var(axis=1, ddof=1), series.shape[2])


def _autocovariance(centred: np.ndarray, lag: int) -> np.ndarray:
    _, chains, length = centred.shape
    products = np.vecdot(centred[..., lag:], centred[..., : length - lag])
    return products.sum(axis=1) / (chains * length)


def _all_autocovariances(centred: np.ndarray) -> np.ndarray:
    _, chains, length = centred.shape
    padded = fft.next_fast_len(2 * length, real=True)
    parts = fft.rfft(centred, padded).view(np.float64)
    power = np.einsum("scf,scf->sf", parts, parts)
    return fft.irfft(power[:, ::2] + power[:, 1::2], padded)[:, :length] / (chains * length)


def effective_size(centred: np.ndarray, spread: Spread) -> np.ndarray:
    """ESS by Geyer's initial monotone sequence. A constant series counts in full."""
    _, chains, length = centred.shape
    total = chains * length
    variance, within = spread.squares + spread.between, spread.within
    times = np.ones(len(centred))

    def settle(which: np.ndarray, autocovariances: np.ndarray) -> np.ndarray:
        rho = 1 - (within[which, None] - autocovariances) / variance[which, None]
        times[which], ended = _correlation_time(rho, length)
        return ended

    varying = np.flatnonzero(variance > 0)
    known = np.column_stack([spread.squares, _autocovariance(centred, 1)])[varying]
    slow = within[varying] - known[:, 1] < (1 - SLOW_CORRELATION) * variance[varying]
    waiting, known = varying[~slow], known[~slow]
    for lags in LAG_STAGES:
        if not len(waiting) or lags > length:
            break
        subset = centred if len(waiting) == len(centred) else centred[waiting]
        more = [_autocovariance(subset, lag) for lag in range(known.shape[1], lags)]
        known = np.column_stack([known, *more])
        ended = settle(waiting, known)
        waiting, known = waiting[~ended], known[~ended]
    waiting = np.concatenate([waiting, varying[slow]])
    if len(waiting):
        settle(waiting, _all_autocovariances(centred[waiting]))
    return total / np.maximum(times, 1 / np.log10(total))


def _correlation_time(rho: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """(time, whether the lags given were enough to reach the cut-off)."""
    rho[:, 0] = 1
    last_pair = max((length - 3) // 2, 0)
    count = min(rho.shape[1] // 2, last_pair + 1)
    even = rho[:, 0 : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    stops = pairs <= 0
    stops[:, -1] |= count == last_pair + 1
    stop = stops.argmax(axis=1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < stop[:, None])
    at_stop = (np.arange(len(rho)), stop)
    # As in Stan and ArviZ, the first lag that was cut off still counts once if it is positive.
    extra = np.where(pairs[at_stop] >= 0, even[at_stop], np.maximum(even[at_stop], 0))
    return 2 * kept.sum(axis=1) - 1 + extra, stops.any(axis=1)
