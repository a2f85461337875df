"""Borders: the image is a window on a larger periodic one, whose margin was not observed.

With Q the precision of the periodic data, the margin u given the window o is

    u | o ~ N(-Q_uu⁻¹ Q_uo o, Q_uu⁻¹).

The margin is two strips that cross in a corner. Each alone is periodic along its length, so one FFT
turns its block of Q into small matrices. Their inverses precondition conjugate gradients on Q_uu.
"""

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

_MIN_WIDTH, _MAX_WIDTH = 16, 96
_WIDTHS_PER_SD = 8  # opposite borders must not see each other through the blur


def padded_shape(shape: tuple[int, ...], blur_sds: np.ndarray) -> tuple[int, int]:
    widths = np.clip(8 * np.ceil(_WIDTHS_PER_SD * blur_sds / 8 + 1), _MIN_WIDTH, _MAX_WIDTH)
    rows, columns = (fft.next_fast_len(int(n)) for n in np.add(shape, widths))
    return rows, columns


def convolve(field: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    transform = fft.rfft2(field)
    transform *= spectrum
    return fft.irfft2(transform, field.shape, overwrite_x=True)


class Margin:
    """The law of the margin given the window, for data of a given precision spectrum."""

    def __init__(self, precision: np.ndarray, window: tuple[int, ...], padded: tuple[int, int]):
        self._precision, self._window, self._padded = precision, window, padded
        self._hidden = np.ones(padded, bool)
        self._hidden[: window[0], : window[1]] = False
        kernel = fft.irfft2(precision, padded)
        self._below = _strip_covariance(kernel, padded[0] - window[0])
        self._beside = _strip_covariance(kernel.T, padded[1] - window[1])

    def fill(self, observed: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """The periodic image: `observed`, with the margin's mean, or with a draw if given `rng`."""
        # Starting from the mirror image leaves a small correction to solve for.
        widths = [(0, full - seen) for full, seen in zip(self._padded, self._window, strict=True)]
        field = np.pad(observed, widths, "symmetric")
        target = -convolve(field, self._precision)[self._hidden]
        if rng is not None:
            white = rng.standard_normal(self._padded)
            target += convolve(white, np.sqrt(self._precision))[self._hidden]
        size = (len(target), len(target))
        correction, unfinished = cg(
            LinearOperator(size, self._apply_precision, dtype=float),
            target,
            M=LinearOperator(size, self._solve_strips, dtype=float),
            rtol=1e-7,
            maxiter=300,
        )
        if unfinished:
            raise ValueError(
                "The model cannot be solved for this image: a fixed blur is far too wide for it, "
                "or the noise far too low. Leave those to be inferred, or fix a larger noise_sd."
            )
        field[self._hidden] += correction
        return field

    def added_variance(self, gain: np.ndarray) -> np.ndarray:
        """What not knowing the margin adds to the variance of `gain` applied to the data.

        Each border is treated as if it were the only one, which is approximate in the corners.
        """
        kernel = fft.irfft2(gain, self._padded)
        rows = _spread(kernel, self._below, self._window[0])
        columns = _spread(kernel.T, self._beside, self._window[1])
        return rows[:, None] + columns[None, :]

    def _embed(self, values: np.ndarray) -> np.ndarray:
        field = np.zeros(self._padded)
        field[self._hidden] = values
        return field

    def _apply_precision(self, values: np.ndarray) -> np.ndarray:
        return convolve(self._embed(values), self._precision)[self._hidden]

    def _solve_strips(self, values: np.ndarray) -> np.ndarray:
        field, solution = self._embed(values), np.zeros(self._padded)
        rows, columns = self._window
        solution[rows:] += _multiply(self._below, field[rows:])
        solution[:, columns:] += _multiply(self._beside, field[:, columns:].T).T
        return solution[self._hidden]


def _strip_covariance(kernel: np.ndarray, width: int) -> np.ndarray:
    """[frequency along the strip, width, width]: the inverse of Q on `width` whole rows."""
    lags = np.arange(1 - width, width)
    by_lag = fft.rfft(kernel[lags], axis=1).T
    depth = np.arange(width)
    return np.linalg.inv(by_lag[:, depth[:, None] - depth[None, :] + width - 1])


def _multiply(blocks: np.ndarray, strip: np.ndarray) -> np.ndarray:
    product = blocks @ fft.rfft(strip, axis=1).T[..., None]
    return fft.irfft(product[..., 0].T, strip.shape[1], axis=1)


def _spread(kernel: np.ndarray, covariance: np.ndarray, seen: int) -> np.ndarray:
    """The variance, in each observed row, of `kernel` applied to the strip below them."""
    total, length = kernel.shape
    response = fft.rfft(kernel, axis=1)
    lags = np.arange(seen)[:, None] - np.arange(seen, total)[None, :]
    variance = np.zeros(seen)
    for frequency, block in enumerate(covariance):
        weights = response[:, frequency][lags]
        copies = 1 if frequency in (0, length / 2) else 2
        variance += copies * np.einsum("ij,ij->i", weights @ block, weights.conj()).real
    return variance / length
