"""The parameters' names, priors and units, and which of them the user has fixed."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from marco.imaging._pixels import UnusableImage
from marco.imaging.model.spectral._blurs import GAUSSIAN, Blur
from marco.imaging.model.spectral._periodogram import rough_noise
from marco.imaging.model.spectral._spectrum import PER_COMPONENT, SHAPE, split

# The exponent's prior for each kind of scene. Points scattered at random have a flat spectrum.
EXPONENTS = {"photograph": (1.4, 0.08), "points": (0.0, 0.15)}

_GRAIN = 1.5
_HELD_SD, _HELD_BLUR_SDS = 0.25, {"softness": 0.12, "roughness": 0.1, "aliasing": 0.1}
_IN_IMAGE_UNITS = ("noise_sd", "prior_sd")
_LOGARITHMIC = (
    "s1",
    "s2",
    "length",
    "radius",
    "softness",
    "roughness",
    "aliasing",
    *_IN_IMAGE_UNITS,
)
# Open intervals. The sds are relative to the image's own sd.
_ALLOWED = {
    "s1": (0, 100),
    "s2": (0, 100),
    "rho": (-1, 1),
    "noise_sd": (1e-5, 1e3),
    "prior_sd": (1e-5, 1e3),
    "prior_exponent": (-1, 4),
}


class ParameterPrior(NamedTuple):
    """Independent normal priors on θ. A fixed entry has sd 0."""

    mean: np.ndarray
    sd: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.sd)


def check_fixed(given: dict[str, float | None], scale: float) -> dict[str, float]:
    """The values that the user gave, checked. `scale` is the image's sd."""
    fixed: dict[str, float] = {}
    for name, value in given.items():
        if value is None:
            continue
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"`{name}` is a {type(value).__name__}. Pass a number, or None.")
        low, high = (bound * _unit(name, scale) for bound in _ALLOWED[name])
        if not low < float(value) < high:
            units = " (integer images are scaled to [0, 1])" if name in _IN_IMAGE_UNITS else ""
            raise UnusableImage(
                f"{name} is {value}, but must lie strictly between {low:.3g} and {high:.3g}"
                f"{units}. Leave it out to have it inferred."
            )
        fixed[name] = float(value)
    return fixed


def rough_levels(components: np.ndarray) -> np.ndarray:
    """[component, 2]: first guesses at the logarithms of noise_sd and prior_sd."""
    return np.log(np.column_stack([rough_noise(components), 0.2 * components.std(axis=(1, 2))]))


def to_theta(fixed: dict[str, float], scale: float) -> dict[str, float]:
    """The user's values as they stand in θ."""

    def convert(name: str, value: float) -> float:
        if name in _LOGARITHMIC:
            return math.log(value / _unit(name, scale))
        return math.atanh(value) if name == "rho" else value

    return {name: convert(name, value) for name, value in fixed.items()}


def build_prior(
    blur: Blur, levels: np.ndarray, held: dict[str, float], scene: str = "photograph"
) -> ParameterPrior:
    """Wide priors centred on rough estimates, but for the exponent. `held` is from `to_theta`."""
    priors = list(blur.priors.values())
    priors += [(0.0, 1.0 if name.startswith(("bend", "ridge")) else 0.5) for name in SHAPE]
    for noise, spread in levels:
        priors += [(noise, 1.0), (spread, 1.5), EXPONENTS[scene]]
    kinds, held = _kinds(blur, len(levels)), held | {"grain": 0.0}
    priors = [
        (held[kind], 0.0) if kind in held else each
        for kind, each in zip(kinds, priors, strict=True)
    ]
    return ParameterPrior(*np.array(priors).T)


def with_grain(
    blur: Blur, prior: ParameterPrior, theta: np.ndarray
) -> tuple[ParameterPrior, np.ndarray]:
    """The prior and `theta`, with the grain set by how steep the brightness's spectrum is.

    A spectrum that falls faster than most photographs' seldom does so to the end: fur, weave and
    film grain lie beyond what the blur lets through, and the error bars must allow for them.
    """
    _, shape, components = split(np.arange(len(theta)), blur)
    exponent = components[0, PER_COMPONENT.index("prior_exponent")]
    excess = max(theta[exponent] - EXPONENTS["photograph"][0], 0) * (prior.sd[exponent] > 0)
    # An inferred blur takes up the scene's own softness. Under a measured one the slope must.
    grain = (_GRAIN if blur.priors else _GRAIN / 2) * excess
    here = np.arange(len(theta)) == shape[SHAPE.index("grain")]
    return prior._replace(mean=np.where(here, grain, prior.mean)), np.where(here, grain, theta)


def narrow_weak_scales(
    blur: Blur, prior: ParameterPrior, theta: np.ndarray, information: np.ndarray
) -> ParameterPrior:
    """Keep each scale that the data hardly show near its estimate `theta`.

    Those are a blur's imperfections, and the scale of a colour component that holds only noise.
    They are bounded from above alone. That hardly affects the image, but slows the chains.
    """
    spread, held = np.zeros_like(theta), np.full_like(theta, np.inf)
    spread[prior.free] = np.sqrt(np.linalg.inv(information).diagonal())
    own, _, components = split(held, blur)
    own[:] = [_HELD_BLUR_SDS.get(name, np.inf) for name in blur.priors]
    components[1:, PER_COMPONENT.index("prior_sd")] = _HELD_SD
    weak = spread > held
    return ParameterPrior(np.where(weak, theta, prior.mean), np.where(weak, held, prior.sd))


def name_draws(
    thetas: np.ndarray, blur: Blur, scale: float, fixed: dict[str, float]
) -> dict[str, np.ndarray]:
    """θ[..., parameter] as named parameters in the user's units, the main ones first."""
    by_parameter = np.moveaxis(thetas, -1, 0)
    own, _, components = split(by_parameter, blur)
    first, second, both = blur.matched(own)
    named = {"s1": np.sqrt(first), "s2": np.sqrt(second), "rho": both / np.sqrt(first * second)}
    component = 0
    for kind, values in zip(_kinds(blur, len(components)), by_parameter, strict=True):
        if kind in fixed:
            values = np.full_like(values, fixed[kind])
        elif kind in _LOGARITHMIC:
            values = np.exp(values) * _unit(kind, scale)
        elif kind == "rho":
            values = np.tanh(values)
        elif kind == "angle":  # all turn together, so that a posterior is never cut in two
            values = np.degrees(values - np.pi * (values.mean() // np.pi))
        component += kind == PER_COMPONENT[0]
        name = f"prior_{kind}" if kind in SHAPE else kind
        named[f"{name}_{component}" if component > 1 else name] = values
    del named["prior_grain"]  # it is set, not inferred
    return {name: named[name] for name in (*GAUSSIAN.priors, *blur.priors, *PER_COMPONENT)} | named


def is_fixed(name: str, blur: Blur, fixed: dict[str, float]) -> bool:
    """A fixed value holds for every colour component. A blur can fix its matching Gaussian."""
    if name in GAUSSIAN.priors and not blur.priors:
        return True
    if name == "rho" and "radius" in blur.priors:
        return True
    return name.removesuffix("_2").removesuffix("_3") in fixed


def _kinds(blur: Blur, components: int) -> tuple[str, ...]:
    return tuple(blur.priors) + SHAPE + PER_COMPONENT * components


def _unit(kind: str, scale: float) -> float:
    return scale if kind in _IN_IMAGE_UNITS else 1.0
