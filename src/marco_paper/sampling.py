"""Running one of the study's samplers, and what is stored of the run."""

import statistics
from typing import Any

import numpy as np

import marco
from marco_paper.contention import CpuWait
from marco_paper.devices import describe_device
from marco_paper.runs import Run
from marco_paper.sampler_names import BATCHED, FAST

_OPTIONS: dict[str, dict[str, Any]] = {
    "joint": {"method": "joint", "kernel": "mala"},
    "oneblock": {"method": "oneblock", "kernel": "mala", "stepwise": True},
    "marco": {"method": "marco", "kernel": "mala"},
    BATCHED: {"method": "oneblock", "kernel": "mala"},
    FAST: {"method": "marco", "kernel": "auto", "conditional": False},
}
_PHASES = ("compile", "warmup", "sampling", "conditional")
REPEATS = 5  # of every run whose time a claim rests on


def run_sampler(
    model: marco.Model, sampler: str, seed: int, sizes: dict[str, Any], **options: Any
) -> tuple[Run, Any]:
    """The run, with y and its diagnostics; and apart from it the draws of x, which may be large."""
    with CpuWait() as wait:
        result = marco.sample(model, seed, **sizes, **_OPTIONS[sampler] | options, progress=False)
    attrs, y = result.posterior.attrs, result.posterior["y"].to_numpy()
    header = {
        "sampler": sampler,
        "seed": seed,
        **sizes,
        "kernel": attrs["kernel"],
        "kernel_reason": attrs["kernel_reason"],
        "device": describe_device(),
        "acceptance": float(result.sample_stats["acceptance_rate"].mean()),
        **{f"{phase}_seconds": float(attrs[f"{phase}_seconds"]) for phase in _PHASES},
        "cpu_wait": wait.share,
    }
    x = result.posterior["x"].data if "x" in result.posterior else None
    return Run(header, {"y": y, **diagnose("y", y)}), x


def over_repeats(headers: list[dict[str, Any]], draws: int) -> dict[str, Any]:
    """The median times of identical runs, and each run's, for chains of `draws` draws."""
    timed = headers[0]["draws"]
    seconds = {
        name: [header[name] * draws / timed for header in headers]
        for name in ("sampling_seconds", "conditional_seconds")
    }
    return {
        **{name: statistics.median(values) for name, values in seconds.items()},
        "device": headers[0]["device"],
        "cpu_wait": statistics.median(header["cpu_wait"] for header in headers),
        "repeats": seconds | {"draws": timed},
    }


def diagnose(name: str, draws: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat, bulk and tail ESS and the mean's MCSE, under the names that a stored run has."""
    found = marco.diagnose(draws)
    return {
        f"{name}_rhat": found.rhat,
        f"{name}_ess": found.ess_bulk,
        f"{name}_ess_tail": found.ess_tail,
        f"{name}_mcse": found.mcse_mean,
    }
