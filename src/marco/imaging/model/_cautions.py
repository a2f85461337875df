"""When not to trust a restoration, in plain words."""

import numpy as np

from marco.core._warnings import RHAT_LIMIT

ESS_FLOOR = 400

_SHARP = 0.9  # pixels: photographs in focus measure 0.2 to 0.8
_WIDEST_INTERVAL = 1.35  # upper over lower end: about ±15%
_WIDEST_SHARE = 1 / 8  # of the image's side
# A blur with sharp edges passes for a narrow Gaussian, so a narrow fit gets less benefit of doubt.
_NARROW = 0.7  # pixels
_MISFIT_LIMIT, _MISFIT_LIMIT_IF_NARROW = 0.25, 0.1
_STREAK = 4  # length over width
_CLIPPED_LIMIT = 0.02

Parameters = dict[str, dict]


def worst_diagnostics(parameters: Parameters) -> tuple[float, float]:
    """The largest R-hat and the smallest ESS."""
    inferred = [entry for entry in parameters.values() if not entry["fixed"]]
    return max(entry["rhat"] for entry in inferred), min(entry["ess"] for entry in inferred)


def blur_covariance(parameters: Parameters) -> np.ndarray:
    s1, s2, rho = (parameters[name]["mean"] for name in ("s1", "s2", "rho"))
    return np.array([[s1**2, rho * s1 * s2], [rho * s1 * s2, s2**2]])


def cautions(
    parameters: Parameters, shape: tuple[int, ...], misfit: float, jpeg_blocks: bool, clipped: float
) -> dict[str, str]:
    """Every warning that applies, by its kind."""
    found = {
        "not_converged": _not_converged(parameters),
        "barely_identified": _barely_identified(parameters, shape),
        "misfit": _misfit(parameters, misfit, jpeg_blocks, clipped),
    }
    return {kind: message for kind, message in found.items() if message}


def _not_converged(parameters: Parameters) -> str | None:
    rhat, ess = worst_diagnostics(parameters)
    if rhat <= RHAT_LIMIT and ess >= ESS_FLOOR:
        return None
    return (
        f"The chains did not converge: the largest R-hat is {rhat:.3f} (at most {RHAT_LIMIT} is "
        f"good) and the smallest ESS is {ess:.0f} (at least {ESS_FLOOR} is good). Do not rely on "
        "the intervals. It helps to fix any parameter that you know, such as the noise sd."
    )


def _barely_identified(parameters: Parameters, shape: tuple[int, ...]) -> str | None:
    widths = {
        name: (parameters[name], side)
        for name, side in zip(("s1", "s2"), shape[:2], strict=True)
        if not parameters[name]["fixed"]
    }
    if widths and _principal_widths(parameters)[1] < _SHARP:
        return (
            "The data barely identify the blur: the image looks sharp. A blur under a pixel wide "
            "cannot be told from the scene's own softness, so expect little change."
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


def _misfit(parameters: Parameters, misfit: float, jpeg_blocks: bool, clipped: float) -> str | None:
    reasons = []
    width, length = _principal_widths(parameters)
    narrow = width < _NARROW
    if jpeg_blocks:
        reasons.append(
            "The image shows the 8-pixel blocks of JPEG compression, so the finest detail is lost "
            "and an inferred noise sd is raised to cover them. Use an uncompressed copy if you can."
        )
    elif misfit > (_MISFIT_LIMIT_IF_NARROW if narrow else _MISFIT_LIMIT):
        reasons.append(
            f"The residuals' spectrum is typically {misfit:.0%} off. Motion, defocus, compression, "
            "a strongly patterned scene or a wrong fixed value can cause that."
        )
    elif narrow and length > max(_STREAK * width, _SHARP) and not parameters["rho"]["fixed"]:
        reasons.append("The fitted blur is a thin streak, which is the mark of motion.")
    if clipped > _CLIPPED_LIMIT:
        reasons.append(
            f"{clipped:.0%} of the pixels are clipped highlights, which may ring. "
            "Crop them away if you can."
        )
    if not reasons:
        return None
    opening = "A Gaussian blur with white noise does not fit this image."
    return " ".join([opening, *reasons, "The blur and the error bars may be wrong."])


def _principal_widths(parameters: Parameters) -> np.ndarray:
    return np.sqrt(np.maximum(np.linalg.eigvalsh(blur_covariance(parameters)), 0))
