"""Which blur, and which kind of scene: a comparison by evidence, on the tapered brightness."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from marco.imaging.model.fitting._starts import starts
from marco.imaging.model.spectral._blurs import GAUSSIAN, Blur
from marco.imaging.model.spectral._marginal import Marginal, ParameterMode
from marco.imaging.model.spectral._parameters import (
    EXPONENTS,
    ParameterPrior,
    build_prior,
    rough_levels,
)
from marco.imaging.model.spectral._periodogram import PILOT_TERMS, tapered
from marco.imaging.model.spectral._spectrum import split

# No real scene has the prior's spectrum, and any family may profit from that, the more so the more
# frequencies hold signal. So a lead counts only past this much, and this much for each of those.
_LEAD, _LEAD_PER_TERM = 3.0, 0.01
_TOLERANCE = 0.1
_SPIKY = 0.8  # skewness
_SHAPELESS = 1.2  # a streak or a disc with this much roughness has no zeros, and is not one


class Candidate(NamedTuple):
    marginal: Marginal
    mode: ParameterMode
    scene: str
    log_evidence: float


class Choice(NamedTuple):
    best: Candidate
    log_evidence: dict[str, float]  # of each blur that was tried, over that of a free Gaussian
    lead_needed: float  # a smaller difference says nothing
    irregular: bool  # a shapeless blur would have won
    spiky: bool


def choose(brightness: np.ndarray, blurs: Sequence[Blur], held: dict[str, float]) -> Choice:
    """The best of `blurs`. A Gaussian among them stands, unless another leads it clearly."""
    data, levels = tapered(brightness[None], PILOT_TERMS), rough_levels(brightness[None])
    spiky = _is_spiky(brightness)
    scenes = list(EXPONENTS) if spiky and "prior_exponent" not in held else ["photograph"]

    def lead_needed(candidate: Candidate) -> float:
        signal, noise = candidate.marginal.signal_and_noise(candidate.mode.theta)
        return _LEAD + _LEAD_PER_TERM * data.weight * float(
            np.sum((signal / (signal + noise)) ** 2)
        )

    def best_fit(blur: Blur, held: dict[str, float], log_noise: float) -> Candidate:
        found = []
        for scene in scenes:
            prior = build_prior(blur, levels, held, scene)
            for start in starts(Marginal(data, blur, prior), min(brightness.shape), log_noise):
                marginal = Marginal(data, blur, around(start, blur, prior))
                mode = marginal.find_mode(start, _TOLERANCE)
                found.append(Candidate(marginal, mode, scene, marginal.log_evidence(mode)))
        lead = lead_needed(found[0])
        return max(found, key=lambda each: each.log_evidence + lead * (each.scene == "photograph"))

    of_scene = {name: value for name, value in held.items() if name not in GAUSSIAN.priors}
    free = best_fit(GAUSSIAN, of_scene, levels[0, 0])
    log_noise = min(levels[0, 0], split(free.mode.theta, GAUSSIAN)[2][0, 0])
    tried = {
        blur.name: free
        if blur is GAUSSIAN and held == of_scene
        else best_fit(blur, held, log_noise)
        for blur in blurs
    }
    lead = lead_needed(free)

    def standing(name: str) -> float:
        return tried[name].log_evidence + lead * (name == GAUSSIAN.name)

    regular = [name for name in tried if _roughness(tried[name]) < _SHAPELESS]
    best = max(regular or tried, key=standing)
    evidence = {name: float(each.log_evidence - free.log_evidence) for name, each in tried.items()}
    return Choice(tried[best], evidence, lead, best != max(tried, key=standing), spiky)


def _is_spiky(brightness: np.ndarray) -> bool:
    """Whether its detail leans to bright spots or to dark ones, as that of stars and beads does."""
    detail = brightness - ndimage.uniform_filter(brightness, 25)
    detail -= detail.mean()
    return bool(abs(np.mean(detail**3)) > _SPIKY * np.mean(detail**2) ** 1.5)


def _roughness(candidate: Candidate) -> float:
    own = dict(zip(candidate.marginal.blur.priors, candidate.mode.theta, strict=False))
    return float(np.exp(own.get("roughness", -np.inf)))


def around(theta: np.ndarray, blur: Blur, prior: ParameterPrior) -> ParameterPrior:
    """An angle has no preferred value, so its prior is centred wherever it is."""
    if "angle" not in blur.priors:
        return prior
    mean, index = prior.mean.copy(), list(blur.priors).index("angle")
    mean[index] = theta[index]
    return prior._replace(mean=mean)
