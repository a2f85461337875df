"""Running one of the study's samplers, and what is stored of the run."""

from typing import Any

import numpy as np

import marco
from marco_paper.devices import describe_device
from marco_paper.runs import Run
from marco_paper.samplers import BATCHED, FAST

_OPTIONS: dict[str, dict[str, Any]] = {
    "joint": {"method": "joint", "kernel": "mala"},
    "oneblock": {"method": "oneblock", "kernel": "mala", "stepwise": True},
    "marco": {"method": "marco", "kernel": "mala"},
    BATCHED: {"method": "oneblock", "kernel": "mala"},
    FAST: {"method": "marco", "kernel": "auto", "conditional": False},
}
_PHASES = ("compile", "warmup", "sampling", "conditional")


def run_sampler(
    model: marco.Model, sampler: str, seed: int, sizes: dict[str, Any], **options: Any
) -> tuple[Run, Any]:
    """The run, with y and its diagnostics; and apart from it the draws of x, which may be large."""
    result = marco.sample(model, seed, **sizes, **_OPTIONS[sampler], progress=False, **options)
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
    }
    x = result.posterior["x"].data if "x" in result.posterior else None
    return Run(header, {"y": y, **diagnose("y", y)}), x


def diagnose(name: str, draws: np.ndarray) -> dict[str, np.ndarray]:
    """R-hat, bulk and tail ESS and the mean's MCSE, under the names that a stored run has."""
    found = marco.diagnose(draws)
    return {
        f"{name}_rhat": found.rhat,
        f"{name}_ess": found.ess_bulk,
        f"{name}_ess_tail": found.ess_tail,
        f"{name}_mcse": found.mcse_mean,
    }
