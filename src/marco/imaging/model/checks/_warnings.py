"""When not to trust a restoration, in plain words."""

from typing import NamedTuple

import numpy as np

from marco.core._warnings import RHAT_LIMIT
from marco.imaging.model.fitting._choice import Choice
from marco.imaging.model.fitting._mcmc import ESS_FLOOR

_SHARP = 0.9  # pixels: photographs in focus measure 0.2 to 0.8
_CRISP = 0.42  # they measure over this, and shaken ones under 0.35
_WIDEST_INTERVAL = 1.35  # upper over lower end: about ±15%
_WIDEST_SHARE = 1 / 8  # of the image's side
# A blur with sharp edges passes for a narrow Gaussian, so a narrow fit has a tighter limit.
# A measured blur has a looser one: it lets so much through that the prior's own misfit shows.
_NARROW = 0.7  # pixels
_MISFIT_LIMITS = {"usual": 0.25, "narrow": 0.1, "crisp": 0.3, "measured": 0.5}
_STREAK = 4  # length over width
_ROUGHNESS_LIMIT = 0.5
_CONTRADICTED = 4  # times the lead that counts: a photograph's own softness earns some
_CLIPPED_LIMIT = 0.02
_BLANK_UNDER_BRIGHT, _BLANK_BEHIND_DARK, _BLANK_IN_PHOTONS = 0.55, 0.65, 0.3
_FLAT_EXPONENT = 0.5

_USE_A_PSF = "Measure the blur, from a point of light for instance, and give it with --psf (psf=)."

Parameters = dict[str, dict]


class Measures(NamedTuple):
    misfit: float
    jpeg_blocks: bool
    clipped: float  # the share of the pixels
    clipped_are_masked: bool
    crispness: float
    blank_shares: tuple[float, float]
    noise_grows: bool
    psf_looks_turned: bool


def worst_diagnostics(parameters: Parameters) -> tuple[float, float]:
    """The largest R-hat and the smallest ESS."""
    inferred = [entry for entry in parameters.values() if not entry["fixed"]]
    return max(entry["rhat"] for entry in inferred), min(entry["ess"] for entry in inferred)


def find_warnings(
    parameters: Parameters, shape: tuple[int, ...], choice: Choice, measures: Measures
) -> tuple[dict[str, str], bool]:
    """Every warning that applies, by its kind, and whether the blur seems to be wrong."""
    wrong_blur = _wrong_blur(parameters, choice, measures)
    found = {
        "not_converged": _not_converged(parameters),
        "barely_identified": _barely_identified(parameters, shape, measures, bool(wrong_blur)),
        "misfit": _misfit(wrong_blur, measures),
        "objects": _objects(parameters, choice, measures),
    }
    return {kind: message for kind, message in found.items() if message}, bool(wrong_blur)


def _not_converged(parameters: Parameters) -> str | None:
    rhat, ess = worst_diagnostics(parameters)
    if rhat <= RHAT_LIMIT and ess >= ESS_FLOOR:
        return None
    return (
        f"The chains did not converge: the largest R-hat is {rhat:.3f} (at most {RHAT_LIMIT} is "
        f"good) and the smallest ESS is {ess:.0f} (at least {ESS_FLOOR} is good). Do not rely on "
        "the intervals. It helps to fix any parameter that you know, such as the noise sd."
    )


def _barely_identified(
    parameters: Parameters, shape: tuple[int, ...], measures: Measures, wrong_blur: bool
) -> str | None:
    widths = {
        name: (parameters[name], side)
        for name, side in zip(("s1", "s2"), shape[:2], strict=True)
        if not parameters[name]["fixed"]
    }
    if widths and _principal_widths(parameters)[1] < _SHARP:
        if wrong_blur:
            return None
        softness = "A blur under a pixel wide cannot be told from the scene's own softness"
        if measures.crispness > _CRISP:
            return (
                f"The data barely identify the blur: the image looks sharp. {softness}, so expect "
                "little change."
            )
        return (
            f"The data barely identify the blur. {softness}, so expect little change. If the "
            "picture is plainly blurred, as by camera shake, then none of the families fits it. "
            f"{_USE_A_PSF}"
        )
    for name, (entry, side) in widths.items():
        vague = entry["q975"] > max(_WIDEST_INTERVAL * entry["q025"], _SHARP)
        if vague or entry["mean"] > _WIDEST_SHARE * side:
            return (
                f"The data barely identify the blur: {name} could be anywhere from "
                f"{entry['q025']:.2f} to {entry['q975']:.2f} pixels. The image is too featureless, "
                "noisy or small to show it. Use a larger part, or fix the blur if you know it."
            )
    return None


def _wrong_blur(parameters: Parameters, choice: Choice, measures: Measures) -> str | None:
    name, given = choice.best.marginal.blur.name, len(choice.log_evidence) == 1
    if measures.psf_looks_turned:
        return (
            "The PSF seems to be the wrong way round: turned by half a circle, it restores cleaner "
            "edges. It must be the image of a point, the same way up as the image."
        )
    if reason := _sign_of_misfit(parameters, choice, measures):
        if name == "psf":
            cure = "Check its pixel size, and which way up it is."
            return f"The PSF does not fit this image. {reason} {cure}"
        if given:
            return (
                f"The {name} blur that was asked for does not fit this image. {reason} Leave the "
                "blur and the noise to be inferred. If no family fits, --psf (psf=) is the cure."
            )
        return (
            f"None of the blur families fits this image. {reason} Camera shake does that, and its "
            f"free form cannot be inferred. {_USE_A_PSF} Compression, a strongly patterned scene "
            "or a wrong fixed value can do it too."
        )
    return None


def _sign_of_misfit(parameters: Parameters, choice: Choice, measures: Measures) -> str | None:
    name = choice.best.marginal.blur.name
    width, length = _principal_widths(parameters)
    narrow = name == "gaussian" and width < _NARROW
    crisp = length < _SHARP and measures.crispness > _CRISP
    case = "measured" if name == "psf" else "crisp" if crisp else "narrow" if narrow else "usual"
    if choice.log_evidence[name] < -_CONTRADICTED * choice.lead_needed:
        return (
            f"A freely fitted Gaussian has a log evidence {-choice.log_evidence[name]:.0f} higher."
        )
    if measures.misfit > _MISFIT_LIMITS[case] and not measures.jpeg_blocks:
        return f"The residuals' spectrum is typically {measures.misfit:.0%} off."
    roughness = parameters.get("roughness", {"mean": 0})["mean"]
    if roughness > _ROUGHNESS_LIMIT or (choice.irregular and not crisp):
        return "The blur has a hard outline, but not that of a straight streak or a disc."
    if narrow and length > max(_STREAK * width, _SHARP) and not parameters["rho"]["fixed"]:
        return "The fitted Gaussian is a thin streak, which is the mark of motion."
    return None


def _misfit(wrong_blur: str | None, measures: Measures) -> str | None:
    reasons = [wrong_blur] if wrong_blur else []
    if measures.jpeg_blocks:
        reasons.append(
            "The image shows the 8-pixel blocks of JPEG compression, so the finest detail is lost "
            "and an inferred noise sd is raised to cover them. Use an uncompressed copy if you can."
        )
    if measures.clipped > _CLIPPED_LIMIT:
        fate = "which may ring"
        if measures.clipped_are_masked:
            fate = "which were masked and filled in from their surroundings, perhaps too darkly"
        reasons.append(
            f"{measures.clipped:.0%} of the pixels are clipped highlights, {fate}. "
            "Crop them away if you can."
        )
    return " ".join([*reasons, "The blur and the error bars may be wrong."]) if reasons else None


def _objects(parameters: Parameters, choice: Choice, measures: Measures) -> str | None:
    under_bright, behind_dark = measures.blank_shares
    if choice.spiky and parameters["prior_exponent"]["mean"] < _FLAT_EXPONENT:
        scene = "made of point sources, such as stars or beads"
    elif behind_dark > _BLANK_BEHIND_DARK or under_bright > (
        _BLANK_IN_PHOTONS if measures.noise_grows else _BLANK_UNDER_BRIGHT
    ):
        scene = "made of objects on a blank background"
    else:
        return None
    return (
        f"The scene is {scene}. A Gaussian prior expects the same detail everywhere, so the error "
        "bars are too narrow on the objects and too wide between them: the intervals may miss most "
        "of the objects' pixels. Do not use them for a peak's height or an edge's value."
    )


def _principal_widths(parameters: Parameters) -> np.ndarray:
    s1, s2, rho = (parameters[name]["mean"] for name in ("s1", "s2", "rho"))
    covariance = [[s1**2, rho * s1 * s2], [rho * s1 * s2, s2**2]]
    return np.sqrt(np.maximum(np.linalg.eigvalsh(covariance), 0))
