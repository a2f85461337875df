"""The parameters' names, priors and units, and which of them the user has fixed."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from marco.imaging.model._periodogram import rough_noise
from marco.imaging.model._spectrum import BLUR, PER_COMPONENT, SHAPE, SHARED

_HELD_SD = 0.25
_IN_IMAGE_UNITS = ("noise_sd", "prior_sd")
_LOGARITHMIC = ("s1", "s2", *_IN_IMAGE_UNITS)
# Open intervals. The sds are relative to the image's own sd.
_ALLOWED = {
    "s1": (0, 100),
    "s2": (0, 100),
    "rho": (-1, 1),
    "noise_sd": (1e-5, 1e3),
    "prior_sd": (1e-5, 1e3),
    "prior_exponent": (0, 4),
}


class Prior(NamedTuple):
    """Independent normal laws on θ. A fixed entry has sd 0."""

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
            raise ValueError(
                f"{name} is {value}, but must lie strictly between {low:.3g} and {high:.3g}"
                f"{units}. Leave it out to have it inferred."
            )
        fixed[name] = float(value)
    return fixed


def build_prior(components: np.ndarray, fixed: dict[str, float], scale: float) -> Prior:
    """Wide laws centred on rough estimates, but for the exponent: photographs agree on that."""
    laws = [(math.log(1.8), 1.0), (math.log(1.8), 1.0), (0.0, 0.6)]
    laws += [(0.0, 1.0 if name.startswith(("bend", "ridge")) else 0.5) for name in SHAPE]
    for noise, field in zip(rough_noise(components), components, strict=True):
        laws += [(math.log(noise), 1.0), (math.log(0.2 * field.std()), 1.5), (1.4, 0.08)]
    for index, kind in enumerate(_kinds(len(components))):
        if kind in fixed:
            value = fixed[kind] / _unit(kind, scale)
            value = math.log(value) if kind in _LOGARITHMIC else value
            laws[index] = (math.atanh(value) if kind == "rho" else value, 0.0)
    return Prior(*np.array(laws).T)


def hold_empty_colours(prior: Prior, theta: np.ndarray, information: np.ndarray) -> Prior:
    """Keep the scale of a colour component that holds only noise near its estimate `theta`.

    Such a scale is bounded from above alone. That hardly affects the image, but slows the chains.
    """
    spread = np.zeros_like(theta)
    spread[prior.free] = np.sqrt(np.linalg.inv(information).diagonal())
    empty = np.zeros(len(theta), bool)
    scales = slice(SHARED + len(PER_COMPONENT) + PER_COMPONENT.index("prior_sd"), None, 3)
    empty[scales] = spread[scales] > _HELD_SD
    return Prior(np.where(empty, theta, prior.mean), np.where(empty, _HELD_SD, prior.sd))


def name_draws(thetas: np.ndarray, scale: float, fixed: dict[str, float]) -> dict[str, np.ndarray]:
    """θ[..., parameter] as named parameters in the user's units, the main ones first."""
    named: dict[str, np.ndarray] = {}
    count = (thetas.shape[-1] - SHARED) // len(PER_COMPONENT)
    component = 0
    for kind, values in zip(_kinds(count), np.moveaxis(thetas, -1, 0), strict=True):
        if kind in fixed:
            values = np.full_like(values, fixed[kind])
        elif kind in _LOGARITHMIC:
            values = np.exp(values) * _unit(kind, scale)
        elif kind == "rho":
            values = np.tanh(values)
        component += kind == PER_COMPONENT[0]
        name = f"prior_{kind}" if kind in SHAPE else kind
        named[f"{name}_{component}" if component > 1 else name] = values
    return {name: named[name] for name in (*BLUR, *PER_COMPONENT)} | named


def is_fixed(name: str, fixed: dict[str, float]) -> bool:
    """A fixed value holds for every colour component."""
    return name.removesuffix("_2").removesuffix("_3") in fixed


def _kinds(components: int) -> tuple[str, ...]:
    return BLUR + SHAPE + PER_COMPONENT * components


def _unit(kind: str, scale: float) -> float:
    return scale if kind in _IN_IMAGE_UNITS else 1.0
