"""From the window to a periodic image: fill what is hidden and refit the parameters, in turns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from marco.imaging.model.conditional._margin import ROUGH, ImageWindow, Margin, window_for
from marco.imaging.model.fitting._choice import Candidate, around
from marco.imaging.model.spectral._blurs import GAUSSIAN, Blur
from marco.imaging.model.spectral._marginal import Marginal, ParameterMode
from marco.imaging.model.spectral._parameters import (
    build_prior,
    narrow_weak_scales,
    rough_levels,
    with_grain,
)
from marco.imaging.model.spectral._periodogram import MAX_TERMS, PILOT_TERMS, select, tapered
from marco.imaging.model.spectral._spectrum import FrequencyGrid, split


class BlurFit(NamedTuple):
    mode: ParameterMode
    marginal: Marginal
    window: ImageWindow


def pilot(
    components: np.ndarray, seen: np.ndarray, chosen: Candidate, held: dict[str, float]
) -> BlurFit:
    """The blur that was chosen for the brightness, fitted to all the tapered components."""
    blur, first = chosen.marginal.blur, chosen.mode.theta
    marginal, start = chosen.marginal, first
    if len(components) > 1:
        prior = around(first, blur, build_prior(blur, rough_levels(components), held, chosen.scene))
        marginal = Marginal(tapered(components, PILOT_TERMS // len(components)), blur, prior)
        start = np.concatenate([first, prior.mean[len(first) :]])
    mode = marginal.find_mode(start)
    window = window_for(seen, blur.reach(split(mode.theta, blur)[0]))
    return BlurFit(mode, marginal, window)


def fit(
    components: np.ndarray,
    first: BlurFit,
    rng: np.random.Generator,
    advance: Callable[[float], None],
) -> BlurFit:
    """Monte Carlo EM, with the hidden pixels as missing data. `advance` hears of the progress."""
    mode, marginal, window = first
    size = math.prod(window.padded)
    observed_share = np.count_nonzero(window.seen) / size
    # Each round leaves about the hidden share of the error before it.
    rounds = min(8, math.ceil(math.log(0.03) / math.log(1 - observed_share)))
    fills = min(4, math.ceil(2**17 / size))
    selection, grid = (
        select(window.padded, MAX_TERMS // len(components)),
        FrequencyGrid(window.padded),
    )
    for done in range(rounds):
        power = []
        for field, model in zip(components, grid.spectra(mode.theta, marginal.blur), strict=True):
            copies = np.broadcast_to(field, (fills, *field.shape))
            filled = Margin(model.data_precision(), window).fill(copies, rng, ROUGH)
            power.append(np.mean([selection.power(each) for each in filled], axis=0))
            advance(1 / (rounds * len(components)))
        # What was filled in is not evidence, so it must not narrow the posterior.
        data = selection.periodogram(np.stack(power), float(observed_share))
        marginal = Marginal(data, marginal.blur, marginal.prior)
        mode = marginal.find_mode(mode.theta)
        if not done:
            marginal.prior, theta = with_grain(marginal.blur, marginal.prior, mode.theta)
            mode = marginal.find_mode(theta)
    marginal.prior = narrow_weak_scales(marginal.blur, marginal.prior, mode.theta, mode.information)
    return BlurFit(marginal.find_mode(mode.theta), marginal, window)


def patch(
    components: np.ndarray,
    theta: np.ndarray,
    blur: Blur,
    window: ImageWindow,
    rng: np.random.Generator,
) -> np.ndarray:
    """The components with a draw in their holes."""
    models = FrequencyGrid(window.padded).spectra(theta, blur)
    filled = (
        Margin(model.data_precision(), window).fill(field, rng, ROUGH)
        for field, model in zip(components, models, strict=True)
    )
    return np.stack([window.crop(field) for field in filled])


def first_patch(components: np.ndarray, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A patch from before any fit. It errs on the smooth side, since false detail hides a blur."""
    levels = rough_levels(components)
    whole = ndimage.binary_erosion(seen, np.ones((3, 3)))[1:-1, 1:-1]
    if np.count_nonzero(whole) >= 30:
        detail = np.diff(np.diff(components, 2, axis=1), 2, axis=2)[:, whole]
        levels[:, 0] = np.log(np.median(abs(detail), axis=1) / (0.6745 * 6) + 1e-3)
    theta = build_prior(GAUSSIAN, levels, {}).mean
    return patch(components, theta, GAUSSIAN, window_for(seen, GAUSSIAN.reach(theta)), rng)
