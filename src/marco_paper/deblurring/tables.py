"""The deblurring experiment's CSVs, and its section's values."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from marco_paper import runs
from marco_paper.files import PathLike, write_csv, write_json
from marco_paper.runs import Run
from marco_paper.samplers import BATCHED, SAMPLERS
from marco_paper.timings import reliability, retimed

PARAMETERS = ("log_s1", "log_s2", "atanh_rho")
# The paper's LaTeX reads rows by position, and has joint and marco first.
_ROW_ORDER = ("joint", "marco", "oneblock")
_Z_95 = 1.959964

Row = dict[str, Any]


def write_tables(
    data_path: PathLike, run_paths: Iterable[PathLike], pixel_paths: Iterable[PathLike], to: Any
) -> None:
    """Write the files `to.parameters`, `to.timings`, `to.pixels` and `to.section`."""
    data = runs.load(data_path).arrays
    chains, pixels = runs.load_by_sampler(run_paths), runs.load_by_sampler(pixel_paths)
    pixels = {name: retimed(run, chains) for name, run in pixels.items()}
    chains = {name: retimed(run, chains) for name, run in chains.items()}
    pixels[BATCHED] = Run(chains[BATCHED].header, pixels["oneblock"].arrays)
    parameters = {name: parameter_rows(chains[name], data["true_y"]) for name in _ROW_ORDER}
    timings = {name: _timing_row(chains[name]) for name in (*_ROW_ORDER, BATCHED)}
    summaries = {
        name: pixel_row(pixels[name], pixels["marco"], data["sharp"])
        for name in (*SAMPLERS, BATCHED)
    }
    write_csv(to.parameters, [row for rows in parameters.values() for row in rows])
    write_csv(to.timings, list(timings.values()))
    write_csv(to.pixels, list(summaries.values()))

    y = chains["marco"].arrays["y"]
    section = {
        "parameters": parameters,
        "timings": timings,
        "timed_draws": {
            name: run.header.get("repeats", {}).get("draws") for name, run in chains.items()
        },
        "pixels": summaries,
        "same_y_chain": np.array_equal(y, chains["oneblock"].arrays["y"]),
        "blur": {
            "s1": np.exp(y[..., 0]).mean(),
            "s2": np.exp(y[..., 1]).mean(),
            "rho": np.tanh(y[..., 2]).mean(),
        },
        "worst_miss": max(
            _ratio(abs(row["mean"] - row["truth"]), row["sd"]) for row in parameters["marco"]
        ),
        "observed_psnr": _psnr(data["observed"], data["sharp"]),
    }
    write_json(to.section, section)


def parameter_rows(run: Run, true_y: np.ndarray) -> list[Row]:
    found = run.arrays
    return [
        {
            "sampler": run.header["sampler"],
            "parameter": name,
            "rhat": found["y_rhat"][i],
            "ess": found["y_ess"][i],
            "ess_tail": found["y_ess_tail"][i],
            "ess_per_sec": found["y_ess"][i] / run.header["sampling_seconds"],
            "mean": found["y"][..., i].mean(),
            "sd": found["y"][..., i].std(ddof=1),
            "mcse": found["y_mcse"][i],
            "truth": true_y[i],
        }
        for i, name in enumerate(PARAMETERS)
    ]


def _timing_row(run: Run) -> Row:
    def take(*names: str) -> Row:
        return {name: run.header[name] for name in names}

    return {
        **take("sampler", "sampling_seconds", "conditional_seconds"),
        "total_seconds": run.total_seconds,
        **take("warmup_seconds", "compile_seconds", "acceptance", "device"),
        **reliability(run.header),
        "seconds_with_storage": run.header.get("seconds_with_storage", np.nan),
    }


def pixel_row(run: Run, marco: Run, sharp: np.ndarray) -> Row:
    found = run.arrays
    ess_ratio = np.median(_ratio(marco.arrays["x_ess"], found["x_ess"]))
    return {
        "sampler": run.header["sampler"],
        "draws": run.header["chains"] * run.header["draws"],
        "ess_min": found["x_ess"].min(),
        "ess_median": np.median(found["x_ess"]),
        "ess_max": found["x_ess"].max(),
        "ess_tail_median": np.median(found["x_ess_tail"]),
        "mcse_median": np.median(found["x_mcse"]),
        "rhat_max": found["x_rhat"].max(),
        "ess_per_sec_median": np.median(found["x_ess"]) / run.total_seconds,
        "marco_ess_ratio": ess_ratio,
        "marco_ess_per_sec_ratio": ess_ratio * run.total_seconds / marco.total_seconds,
        "psnr": _psnr(found["x_mean"], sharp),
        "coverage": np.mean(np.abs(found["x_mean"] - sharp) <= _Z_95 * found["x_sd"]),
    }


def _ratio(top: Any, bottom: Any) -> Any:
    """A stuck chain has an ESS and an sd of zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(top, bottom)


def _psnr(image: np.ndarray, sharp: np.ndarray) -> float:
    return -10 * np.log10(np.mean((image - sharp) ** 2))
