"""Exact inverses of a periodic precision Q on parts of the hidden pixels. Their sum guides CG.

Fields are [batch, row, column], and `kernel` is Q's response to one pixel.
"""

import numpy as np
from scipy import fft, ndimage

_TILE_SIDES = (20, 14, 8, 4)  # the largest whose blocks fit in memory, if the holes are wide
_TILE_NUMBERS = 2**24
_SHIFTS = 2  # tilings that overlap


class Strip:
    """Whole rows. They are periodic along their length, so one FFT turns Q into small matrices."""

    def __init__(self, kernel: np.ndarray, rows: np.ndarray) -> None:
        self.rows = rows
        lags, place = np.unique(np.subtract.outer(rows, rows), return_inverse=True)
        by_lag = fft.rfft(kernel[lags], axis=1).T
        self._covariance = np.linalg.inv(by_lag[:, place.reshape(len(rows), -1)])

    def solve(self, fields: np.ndarray) -> np.ndarray:
        product = self._covariance @ fft.rfft(fields[:, self.rows], axis=2).T
        return fft.irfft(product.T, fields.shape[2], axis=2)

    def spread(self, response: np.ndarray, seen: int) -> np.ndarray:
        """The variance, in the first `seen` rows, of the filter `response` applied to the strip."""
        length = response.shape[1]
        transform = fft.rfft(response, axis=1)
        lags = np.arange(seen)[:, None] - self.rows[None, :]
        variance = np.zeros(seen)
        for frequency, block in enumerate(self._covariance):
            weights = transform[:, frequency][lags]
            copies = 1 if frequency in (0, length / 2) else 2
            variance += copies * np.einsum("ij,ij->i", weights @ block, weights.conj()).real
        return variance / length


class Tiles:
    """The hidden pixels of each square tile that holds any of `wanted`."""

    def __init__(self, kernel: np.ndarray, hidden: np.ndarray, wanted: np.ndarray) -> None:
        shallow = not ndimage.minimum_filter(wanted, 4).any()
        for side in _TILE_SIDES[2 * shallow :]:
            places = np.concatenate(
                [_cut(hidden, wanted, side, side * turn // _SHIFTS) for turn in range(_SHIFTS)]
            )
            counts = np.count_nonzero(places >= 0, axis=1)
            if np.sum(counts[counts < side**2] ** 2) <= _TILE_NUMBERS:
                break
        rows, columns = np.divmod(np.arange(side**2), side)
        whole = kernel[np.subtract.outer(rows, rows), np.subtract.outer(columns, columns)]
        # Tiles of about one size are solved together, padded with a pixel that is not there.
        sizes = np.minimum(np.ceil(1.25 ** np.ceil(np.log(counts) / np.log(1.25))), side**2 - 1)
        sizes[counts == side**2] = side**2
        self._groups = []
        for size in np.unique(sizes).astype(int):
            group = places[sizes == size]
            order = np.argsort(group < 0, axis=1, kind="stable")[:, :size]
            group = np.take_along_axis(group, order, axis=1)
            if size == side**2:
                self._groups.append((group, np.linalg.inv(whole)))
                continue
            real = (group >= 0)[:, :, None] & (group >= 0)[:, None, :]
            blocks = np.where(real, whole[order[:, :, None], order[:, None, :]], np.eye(size))
            self._groups.append((group, np.linalg.inv(blocks) * real))
        self._places = np.concatenate([group.ravel() for group, _ in self._groups]).clip(0)

    def solve(self, fields: np.ndarray) -> np.ndarray:
        flat, parts = fields.reshape(len(fields), -1), []
        for group, inverse in self._groups:
            values = flat[:, group]
            if inverse.ndim == 2:
                solved = values @ inverse
            else:
                solved = (values.swapaxes(0, 1) @ inverse).swapaxes(0, 1)
            parts.append(solved.reshape(len(flat), -1))
        sums = [np.bincount(self._places, each, flat.shape[1]) for each in np.hstack(parts)]
        return np.reshape(sums, fields.shape)


def _cut(hidden: np.ndarray, wanted: np.ndarray, side: int, shift: int) -> np.ndarray:
    """[tile, pixel]: flat indices of the hidden pixels, and -1 for the others."""
    height, width = hidden.shape
    rows, columns = np.nonzero(wanted)
    tiles = np.unique((rows + shift) // side * (width + 1) + (columns + shift) // side)
    down, across = np.divmod(np.arange(side**2), side)
    top, left = (side * corner[:, None] - shift for corner in np.divmod(tiles, width + 1))
    places = (top + down) % height * width + (left + across) % width
    return np.where(hidden.ravel()[places], places, -1)
