"""From the window to a periodic image: fill the margin and refit the parameters, in turns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from marco.imaging.model._margin import Margin, padded_shape
from marco.imaging.model._marginal import Mode, find_mode
from marco.imaging.model._parameters import Prior, hold_empty_colours
from marco.imaging.model._periodogram import MAX_TERMS, Periodogram, select, tapered
from marco.imaging.model._spectrum import features, frequencies, spectra

_STARTING_WIDTHS = (0.6, 2.0, 6.0)
PILOT_TERMS = 2**15  # enough for a first fit, made on a tapered image, which needs no margin


class Fit(NamedTuple):
    mode: Mode
    data: Periodogram
    prior: Prior
    padded: tuple[int, int]


def fit(
    components: np.ndarray, prior: Prior, rng: np.random.Generator, advance: Callable[[float], None]
) -> Fit:
    """Monte Carlo EM, with the margin as the missing data. `advance` hears of the progress."""
    mode = best_mode(tapered(components, PILOT_TERMS // len(components)), prior)
    prior = hold_empty_colours(prior, mode.theta, mode.information)
    window = components.shape[1:]
    padded = padded_shape(window, np.exp(mode.theta[:2]))
    observed_share = math.prod(window) / math.prod(padded)
    # Each round leaves about the margin's share of the error before it.
    rounds = min(8, math.ceil(math.log(0.03) / math.log(1 - observed_share)))
    fills = min(4, math.ceil(2**17 / math.prod(padded)))
    selection = select(padded, MAX_TERMS // len(components))
    grid = features(*frequencies(padded))
    for _ in range(rounds):
        power = []
        for field, model in zip(components, spectra(mode.theta, grid), strict=True):
            margin = Margin(model.data_precision(), window, padded)
            draws = [selection.power(margin.fill(field, rng)) for _ in range(fills)]
            power.append(np.mean(draws, axis=0))
            advance(1 / (rounds * len(components)))
        # The filled margin is not evidence, so it must not narrow the posterior.
        data = selection.periodogram(np.stack(power), observed_share)
        mode = find_mode(mode.theta, data, prior)
    return Fit(mode, data, prior, padded)


def best_mode(data: Periodogram, prior: Prior) -> Mode:
    """The highest mode that narrow, middling and wide starting blurs lead to."""
    modes = []
    for width in _STARTING_WIDTHS:
        start = prior.mean.copy()
        start[:2] = np.where(prior.sd[:2] > 0, math.log(width), start[:2])
        modes.append(find_mode(start, data, prior))
    return max(modes, key=lambda mode: mode.log_density)
