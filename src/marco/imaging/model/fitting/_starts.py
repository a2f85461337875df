"""Where to start Fisher scoring. A pattern with zeros has a mode wherever some of them line up.

Every size and angle on a grid is scored, each with the smooth part of the spectrum that suits it.
That part is linear in the logarithm, so one regression finds it for the whole grid.
"""

import math

import numpy as np

from marco.imaging.model.spectral._blurs import GAUSSIAN, MOTION
from marco.imaging.model.spectral._marginal import Marginal
from marco.imaging.model.spectral._periodogram import Periodogram
from marco.imaging.model.spectral._spectrum import SHAPE, features, split

LONGEST = 64  # pixels of motion, or across a disc; and at most a third of the image's side

_GAUSSIAN_WIDTHS = (0.6, 2.0, 6.0)
_CELLS = 2000
_RELATIVE_STEP, _FINEST_STEP = 0.06, 0.7  # of the grid; the latter in pixels
_ROUGHNESS = math.log(0.25)  # forgives a size that lies between the grid's
_SOFTNESS_SQUARED = (0.2, 0.2)  # a normal prior
_SCENE_ERROR = 0.1  # the variance of a real scene's log spectrum about the model's
_STARTS = 2


def starts(marginal: Marginal, side: int, log_noise: float) -> list[np.ndarray]:
    """A few values of θ for one component, from a guess at the noise."""
    blur, prior = marginal.blur, marginal.prior
    if not blur.priors:
        return [prior.mean]
    if blur is GAUSSIAN:
        widths = (np.arange(len(prior.mean)) < 2) & (prior.sd > 0)
        tried = _GAUSSIAN_WIDTHS if widths.any() else _GAUSSIAN_WIDTHS[:1]
        return [np.where(widths, math.log(width), prior.mean) for width in tried]
    longest = min(side / 3, LONGEST)
    own, places = _grid(marginal, longest)
    cells, counts = _coarse(marginal.data, 2 * np.pi / (2 * longest), log_noise)
    scores, thetas = _score(marginal, own, cells, counts, log_noise)
    found: list[np.ndarray] = []
    while len(found) < _STARTS and np.isfinite(scores).any():
        best = int(np.argmax(scores))
        found.append(np.where(prior.sd > 0, thetas[:, best], prior.mean))
        apart = np.minimum(abs(places - places[best]), abs(places + places[best]))
        scores[apart < 0.25 * abs(places[best])] = -np.inf
    return found


def _grid(marginal: Marginal, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """The blur's parameters [parameter, point], and each size and angle as a complex number."""
    blur = marginal.blur
    own = split(marginal.prior.mean, blur)[0]
    if blur is MOTION:
        lengths, rings = [3.0], []
        while (length := lengths[-1]) < longest:
            step = max(_FINEST_STEP, _RELATIVE_STEP * length)
            angles = np.linspace(0, np.pi, math.ceil(np.pi * length / step), endpoint=False)
            rings.append(length * np.exp(1j * angles))
            lengths.append(length + step)
        places = np.concatenate(rings)
    else:
        places = np.exp(np.arange(0, math.log(longest / 2), _RELATIVE_STEP / 2))
    given = {"roughness": _ROUGHNESS, "angle": np.angle(places)}
    given |= dict.fromkeys(("length", "radius"), np.log(abs(places)))
    rows: list = [given.get(name, usual) for name, usual in zip(blur.priors, own, strict=True)]
    return np.stack(np.broadcast_arrays(*rows)), places


def _coarse(data: Periodogram, width: float, log_noise: float) -> tuple[Periodogram, np.ndarray]:
    """Mean powers in cells of frequency, out to where the signal ends, and the cells' counts."""
    row, column = np.rint(data.k / width).astype(int)
    _, cell, counts = np.unique(row * 1024 + column, return_inverse=True, return_counts=True)
    k1, k2, power = (np.bincount(cell, x) / counts for x in (*data.k, data.power[0]))
    ring = (np.hypot(k1, k2) / 0.25).astype(int)
    level = np.bincount(ring, power * counts) / np.maximum(np.bincount(ring, counts), 1)
    last = np.flatnonzero(level > 1.3 * math.exp(2 * log_noise)).max(initial=0) + 1
    kept = np.random.default_rng(0).permutation(np.flatnonzero(ring <= last))[:_CELLS]
    k, power = np.stack([k1, k2])[:, kept].astype(np.float32), power[None, kept].astype(np.float32)
    leak = data.leak + width**2 / 12
    return Periodogram(k, features(*k), power, data.weight, leak), counts[kept]


def _score(
    marginal: Marginal, own: np.ndarray, cells: Periodogram, counts: np.ndarray, log_noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's rough log-density, and its whole θ [parameter, point]."""
    blur, noise, power = marginal.blur, math.exp(2 * log_noise), cells.power[0]
    assert blur.pattern is not None
    design = np.vstack([cells.features[0] + cells.features[1], cells.features[3:]])
    centre, spread = (
        np.concatenate([[softness], split(values, blur)[1], split(values, blur)[2][0, 1:]])
        for softness, values in zip(_SOFTNESS_SQUARED, marginal.prior, strict=True)
    )
    spread = np.maximum(spread, 1e-3)
    worth = 1 / (1 / np.maximum(cells.weight * counts, 1) + _SCENE_ERROR)
    weights = worth * np.clip(1 - 1.5 * noise / (power + 1e-30), 0, 1) ** 2
    solve = np.linalg.solve((design * weights) @ design.T + np.diag(spread**-2.0), design * weights)
    # The logarithm of a mean of few powers is too low on average.
    excess = np.log(np.maximum(power - noise, noise / 10)) + 0.55 / counts - centre @ design
    design, solve, excess, worth = (x.astype(np.float32) for x in (design, solve, excess, worth))
    scores, fitted = np.empty(own.shape[1]), np.empty((len(centre), own.shape[1]))
    for first in range(0, own.shape[1], 32):
        part = slice(first, first + 32)
        transfer, departure = blur.pattern(
            own[:, part, None].astype(np.float32), *cells.k, cells.leak
        )
        pattern = transfer**2 + departure + 1e-6
        change = (excess - np.log(pattern)) @ solve.T
        logarithm = (centre + change).astype(np.float32) @ design
        variance = np.exp(logarithm.clip(-60, 60)) * pattern + noise
        misfit = (np.log(variance) + power / variance) @ worth
        scores[part] = -misfit - 0.5 * np.sum((change / spread) ** 2, axis=1)
        fitted[:, part] = (centre + change).T
    own[1] = np.log(fitted[0].clip(0.3**2, 1)) / 2
    levels = np.full((1, own.shape[1]), log_noise)
    return scores, np.vstack([own, fitted[1 : 1 + len(SHAPE)], levels, fitted[-2:]])
