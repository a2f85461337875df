"""The results in words, for the terminal, the report and the summary."""

import math
from typing import Any

from marco.imaging.model._cautions import worst_diagnostics
from marco.imaging.model._restoration import Restoration

FORMAT_VERSION = 1


def describe(result: Restoration) -> list[tuple[str, str]]:
    """(label, text) for the blur, the noise and convergence."""
    entries = result.parameters
    rhat, ess = worst_diagnostics(entries)
    verdict = "converged" if result.converged else "NOT converged"
    return [
        ("Blur s1", _estimate(entries["s1"], ".2f", " px, top to bottom")),
        ("Blur s2", _estimate(entries["s2"], ".2f", " px, left to right")),
        ("Blur rho", _estimate(entries["rho"], ".2f")),
        ("Noise sd", _estimate(entries["noise_sd"], "#.3g")),
        ("Chains", f"{verdict} (largest R-hat {rhat:.3f}, smallest ESS {ess:.0f})"),
    ]


def printable(text: str, encoding: str | None = None) -> str:
    """One line, with control characters and bytes that are not text spelled out as escapes."""
    line = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return line.encode(encoding, "backslashreplace").decode(encoding) if encoding else line


def _estimate(entry: dict[str, Any], style: str, unit: str = "") -> str:
    mean, low, high = (format(entry[key], style) for key in ("mean", "q025", "q975"))
    return f"{mean}{unit} " + ("(fixed)" if entry["fixed"] else f"(95% interval {low} to {high})")


def summary(
    source_name: str, shape: tuple[int, ...], result: Restoration, seed: int, draws: int
) -> dict[str, Any]:
    """What summary.json holds."""

    def json_safe(entry: dict[str, Any]) -> dict[str, Any]:
        return {key: None if value == math.inf else value for key, value in entry.items()}

    return {
        "format_version": FORMAT_VERSION,
        "input": source_name,
        "shape": shape,
        "seed": seed,
        "draws": draws,
        "converged": result.converged,
        "warnings": [{"kind": kind, "message": text} for kind, text in result.warnings.items()],
        "parameters": {name: json_safe(entry) for name, entry in result.parameters.items()},
    }
