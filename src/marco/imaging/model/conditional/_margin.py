"""What was not observed: the image is a window, with holes, on a larger periodic one.

With Q the precision of the periodic data, the hidden pixels u given the others o are

    u | o ~ N(-Q_uu⁻¹ Q_uo o, Q_uu⁻¹).

A pixel with more noise than Q allows for is partly hidden. Its extra noise, of variance D, joins u,
and 1 / D joins the diagonal of Q_uu. Conjugate gradients solve the system.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from marco.imaging._pixels import UnusableImage
from marco.imaging.model.conditional._preconditioner import Strip, Tiles
from marco.solvers._conjugate import conjugate_gradients

# The error allowed in u, in posterior sds, as the preconditioner measures it.
EXACT, FINE, ROUGH = 1e-6, 3e-4, 3e-3

_MIN_WIDTH, _STRIP_NUMBERS = 16, 2**24
_MOST_STEPS = 3000


class ImageWindow(NamedTuple):
    seen: np.ndarray  # [row, column]
    padded: tuple[int, int]

    def crop(self, field: np.ndarray) -> np.ndarray:
        return field[..., : self.seen.shape[0], : self.seen.shape[1]]

    def mirrored(self, field: np.ndarray) -> np.ndarray:
        """Periodic without a jump: the mirror image of one border fades into that of the other."""
        for axis, width in enumerate(np.subtract(self.padded, field.shape)):
            field = np.moveaxis(field, axis, 0)
            beyond = np.pad(field, [(width, width), (0, 0)], "reflect")
            fade = np.cos(np.linspace(0, np.pi / 2, width))[:, None] ** 2
            bridge = fade * beyond[-width:] + (1 - fade) * beyond[:width]
            field = np.moveaxis(np.concatenate([field, bridge]), 0, axis)
        return field

    def without_holes(self) -> "ImageWindow":
        return self._replace(seen=np.ones_like(self.seen))


def _widest_strip(length: int) -> int:
    return max(96, min(256, math.isqrt(2 * _STRIP_NUMBERS // length)))


def window_for(seen: np.ndarray, reach: np.ndarray) -> ImageWindow:
    """With a margin so wide that opposite borders do not see each other through the blur."""
    limits = [_widest_strip(length) for length in seen.shape[::-1]]
    widths = np.clip(8 * np.ceil(2 * reach / 8 + 1), _MIN_WIDTH, limits)
    rows, columns = (fft.next_fast_len(int(n)) for n in np.add(seen.shape, widths))
    return ImageWindow(seen, (rows, columns))


def convolve(field: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    transform = fft.rfft2(field)
    transform *= spectrum
    return fft.irfft2(transform, field.shape[-2:], overwrite_x=True)


class Margin:
    """The distribution of what is hidden, given the data's precision and `extra` noise."""

    def __init__(self, precision: np.ndarray, window: ImageWindow, extra: np.ndarray | None = None):
        self._precision, self._window = precision, window
        hidden = np.ones(window.padded, bool)
        window.crop(hidden)[...] = ~window.seen
        kernel = fft.irfft2(precision, window.padded)
        self._below = Strip(kernel, _hidden_rows(hidden, window.seen.shape[0]))
        self._beside = Strip(kernel.T, _hidden_rows(hidden.T, window.seen.shape[1]))
        holes = hidden.copy()
        holes[self._below.rows] = holes[:, self._beside.rows] = False
        self._tiles = Tiles(kernel, hidden, holes) if holes.any() else None
        self._unknown = np.flatnonzero(hidden)
        self._ridge = self._diagonal = np.zeros(1)
        if extra is not None:
            ridge = np.zeros(window.padded)
            window.crop(ridge)[...] = window.seen / extra
            self._unknown, self._ridge = np.arange(hidden.size), ridge.ravel()
            self._diagonal = ~hidden.ravel() / (kernel[0, 0] + self._ridge)

    def fill(
        self,
        observed: np.ndarray,
        rng: np.random.Generator | None = None,
        tolerance: float = EXACT,
    ) -> np.ndarray:
        """The periodic image, with u at its mean, or at a draw if given `rng`.

        `observed` is [..., row, column]. What it holds in the holes is only a first guess.
        """
        padded, shape = self._window.padded, self._window.seen.shape
        # Starting from the mirror image leaves a small correction to solve for.
        widths = [(0, 0), *((0, full - seen) for full, seen in zip(padded, shape, strict=True))]
        fields = np.pad(observed.reshape(-1, *shape), widths, "symmetric")
        target = -self._take(convolve(fields, self._precision))
        if rng is not None:
            white = rng.standard_normal(fields.shape)
            target += self._take(convolve(white, np.sqrt(self._precision)))
            if self._ridge.any():
                target += np.sqrt(self._ridge) * rng.standard_normal(target.shape)
        fields += self._embed(self._solve(target, tolerance))
        return fields.reshape(*observed.shape[:-2], *padded)

    def added_variance(self, gain: np.ndarray) -> np.ndarray:
        """What the margin of a window without holes adds to the variance of `gain` on the data.

        Each border is treated as if it were the only one, which is approximate in the corners.
        """
        response = fft.irfft2(gain, self._window.padded)
        rows, columns = self._window.seen.shape
        return self._below.spread(response, rows)[:, None] + self._beside.spread(
            response.T, columns
        )

    def _solve(self, target: np.ndarray, tolerance: float) -> np.ndarray:
        """For each row of `target`."""
        found = conjugate_gradients(
            lambda columns: self._apply(columns.T).T,
            lambda columns: self._precondition(columns.T).T,
            target.T,
            tolerance**2 * target.shape[1],
            _MOST_STEPS,
        )
        if found.converged:
            return found.x.T
        raise UnusableImage(
            "The model cannot be solved for this image: a fixed blur or a masked area is far too "
            "wide for it, or the noise far too low. Leave the blur to be inferred, crop the masked "
            "area away, or fix a larger noise_sd."
        )

    def _apply(self, values: np.ndarray) -> np.ndarray:
        return self._take(convolve(self._embed(values), self._precision)) + self._ridge * values

    def _precondition(self, values: np.ndarray) -> np.ndarray:
        fields = self._embed(values)
        solution = np.zeros(fields.shape) if self._tiles is None else self._tiles.solve(fields)
        solution[:, self._below.rows] += self._below.solve(fields)
        solution[:, :, self._beside.rows] += self._beside.solve(fields.mT).mT
        return self._take(solution) + self._diagonal * values

    def _embed(self, values: np.ndarray) -> np.ndarray:
        if self._ridge.size == 1:
            values, known = np.zeros((len(values), math.prod(self._window.padded))), values
            values[:, self._unknown] = known
        return values.reshape(-1, *self._window.padded)

    def _take(self, fields: np.ndarray) -> np.ndarray:
        flat = fields.reshape(len(fields), -1)
        return flat.take(self._unknown, axis=1) if self._ridge.size == 1 else flat


def _hidden_rows(hidden: np.ndarray, seen: int) -> np.ndarray:
    """The margin's rows and, as far as memory allows, any others that are wholly hidden."""
    rows = np.flatnonzero(hidden.all(axis=1))
    return rows[-max(len(hidden) - seen, _widest_strip(hidden.shape[1])) :]
