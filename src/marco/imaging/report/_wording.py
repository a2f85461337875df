"""The results in words, for the terminal, the report and the summary."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from marco.imaging.files._picture import Picture, PixelSize
from marco.imaging.model._restoration import Restoration
from marco.imaging.model.checks._warnings import worst_diagnostics

FORMAT_VERSION = 1
MASKED_AS = {
    "missing": "NaN or blank",
    "given": "in your mask",
    "frame": "in a frame",
    "overlay": "under an overlay",
    "hot": "hot or dead",
    "clipped": "clipped",
}

_FAMILY_NAMES = {"gaussian": "Gaussian", "airy": "Airy pattern"}


class Plane(NamedTuple):
    """One picture of a file. One that was refused passes through as it is, with NaN for its sd."""

    position: tuple[int, ...]
    label: str  # empty if it is the only one
    image: np.ndarray
    result: Restoration | None = None
    refusal: str = ""

    @property
    def mean(self) -> np.ndarray:
        return self.image if self.result is None else self.result.mean

    @property
    def std(self) -> np.ndarray:
        return np.full(self.image.shape, np.nan) if self.result is None else self.result.std

    @property
    def codes(self) -> np.ndarray:
        return (
            np.zeros(self.image.shape[:2], np.uint8) if self.result is None else self.result._codes
        )

    @property
    def unreliable(self) -> np.ndarray:
        return np.ones(self.codes.shape, bool) if self.result is None else self.result.unreliable

    @property
    def warnings(self) -> dict[str, str]:
        if self.result is None:
            return {"not_restored": f"It was copied, not restored. {self.refusal}"}
        return self.result.warnings

    def draws(self, count: int) -> Iterator[np.ndarray]:
        return (
            itertools.repeat(self.image, count) if self.result is None else self.result.draws(count)
        )


def all_warnings(planes: list[Plane]) -> list[tuple[str, str]]:
    """(kind, message), each message naming its plane if there are several."""
    return [
        (kind, f"{plane.label.capitalize()}: {message}" if plane.label else message)
        for plane in planes
        for kind, message in plane.warnings.items()
    ]


def describe(result: Restoration, size: PixelSize | None) -> list[tuple[str, str]]:
    """(label, text) for the blur, the noise, the mask, the error bars and convergence."""
    entries, findings = result.parameters, result.findings
    physical = in_units(result, size)

    def length(name: str, where: str = "") -> str:
        also = f" = {physical[name]['mean']:.3g} {printable(size.unit)}" if size else ""
        return _estimate(entries[name], ".2f", f" px{also}{where}")

    lines = [("Blur", _family(result))]
    if "length" in entries:
        turn = " degrees, clockwise from horizontal"
        lines += [("Length", length("length")), ("Angle", _estimate(entries["angle"], ".1f", turn))]
    if "radius" in entries:
        ring = ", to the first dark ring" if result.blur == "airy" else ""
        lines.append(("Radius", length("radius", ring)))
    if result.blur == "gaussian":
        lines += [
            ("Blur s1", length("s1", ", top to bottom")),
            ("Blur s2", length("s2", ", left to right")),
            ("Blur rho", _estimate(entries["rho"], "z.2f")),
        ]
    else:
        matched = (f"{name} {entries[name]['mean']:z.2f}" for name in ("s1", "s2", "rho"))
        lines.append(("As Gaussian", ", ".join(matched)))
    noise = _estimate(entries["noise_sd"], "#.3g")
    if findings["noise"]["grows_with_signal"]:
        noise += " on average; {sd_dark:#.3g} where dark and {sd_bright:#.3g} where bright".format(
            **findings["noise"]
        )
    lines.append(("Noise sd", noise))
    if findings["scene"] == "points":
        lines.append(("Scene", "point sources, so the prior's spectrum is nearly flat"))
    if findings["masked"]:
        counts = (f"{count:,} {MASKED_AS[why]}" for why, count in findings["masked"].items())
        lines.append(("Filled in", "pixels: " + ", ".join(counts)))
    share = findings["unreliable_share"]
    lines.append(("Error bars", f"unreliable on {share:.1%} of the pixels (see unreliable.tif)"))
    rhat, ess = worst_diagnostics(entries)
    verdict = "converged" if result.converged else "NOT converged"
    return [*lines, ("Chains", f"{verdict} (largest R-hat {rhat:.3f}, smallest ESS {ess:.0f})")]


def _family(result: Restoration) -> str:
    if psf := result.findings["psf"]:
        text = "measured, centred on its row {} and column {} (from 0)".format(*psf["centre"])
        if psf["background"]:
            text += f", less a background of {psf['background']:.4g}"
        if math.hypot(*psf["centroid_offset"]) >= 0.4:
            text += "; its light lies {:.1f} px down and {:.1f} px right of there".format(
                *psf["centroid_offset"]
            )
            text += ", so the result is shifted back by that"
        return text
    name, comparison = _FAMILY_NAMES.get(result.blur, result.blur), result.findings["comparison"]
    if len(comparison["log_evidence"]) == 1:
        return f"{name} (as asked)"
    scores = comparison["log_evidence"].items()
    others = ", ".join(f"{family} {score:+.0f}" for family, score in scores if family != "gaussian")
    return (
        f"{name} (log evidence over a Gaussian: {others}; needs {comparison['lead_needed']:+.0f})"
    )


def in_units(result: Restoration, size: PixelSize | None) -> dict[str, dict[str, float]]:
    """The blur's lengths in the pixel size's unit."""
    if size is None:
        return {}
    angle = np.radians(result.posterior.get("angle", 0.0))
    factors = {
        "s1": size.down,
        "s2": size.across,
        "length": np.hypot(size.down * np.sin(angle), size.across * np.cos(angle)).mean(),
        "radius": math.sqrt(size.down * size.across),
    }
    return {
        name: {key: float(factor * entry[key]) for key in ("mean", "sd", "q025", "q975")}
        for name, factor in factors.items()
        if (entry := result.parameters.get(name))
    }


def printable(text: str, encoding: str | None = None) -> str:
    """One line, with control characters and bytes that are not text spelled out as escapes."""
    line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return line.encode(encoding, "backslashreplace").decode(encoding) if encoding else line


def _estimate(entry: dict[str, Any], style: str, unit: str = "") -> str:
    mean, low, high = (format(entry[key], style) for key in ("mean", "q025", "q975"))
    return f"{mean}{unit} " + ("(fixed)" if entry["fixed"] else f"(95% interval {low} to {high})")


def summary(
    source_name: str, picture: Picture, planes: list[Plane], seed: int, draws: int, rescaled: bool
) -> dict[str, Any]:
    """What summary.json holds. A stack lists its planes, and shows the first at the top too."""
    size = picture.pixel_size

    def json_safe(entry: dict[str, Any]) -> dict[str, Any]:
        return {key: None if value == math.inf else value for key, value in entry.items()}

    def found(result: Restoration) -> dict[str, Any]:
        return {
            "blur": result.blur,
            **result.findings,
            "blur_in_units": {"unit": size.unit, **in_units(result, size)} if size else None,
            "parameters": {name: json_safe(entry) for name, entry in result.parameters.items()},
        }

    def verdict(planes: list[Plane]) -> dict[str, Any]:
        return {
            "converged": all(plane.result.converged for plane in planes if plane.result),
            "warnings": [{"kind": kind, "message": text} for kind, text in all_warnings(planes)],
        }

    content = {
        "format_version": FORMAT_VERSION,
        "input": source_name,
        "shape": picture.pixels.shape,
        "axes": picture.axes,
        "scaled_from": list(picture.levels) if rescaled else None,
        "pixel_size": size._asdict() if size else None,
        "seed": seed,
        "draws": draws,
        **verdict(planes),
        **found(next(plane.result for plane in planes if plane.result)),
    }
    if len(planes) > 1:
        content["planes"] = [
            {"index": plane.position, "label": plane.label, "restored": plane.result is not None}
            | verdict([plane])
            | (found(plane.result) if plane.result else {})
            for plane in planes
        ]
    return content
