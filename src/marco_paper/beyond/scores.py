"""Each run against the exact answer."""

from collections.abc import Iterable

import numpy as np

import marco
from marco_paper.beyond import cases
from marco_paper.beyond.cases import CaseRecord
from marco_paper.files import PathLike


def score_all(data_path: PathLike, run_paths: Iterable[PathLike], path: PathLike) -> None:
    answers = cases.load(data_path)
    pairs = (pair for run in run_paths for pair in zip(cases.load(run), answers, strict=True))
    cases.save(path, (score(*pair) for pair in pairs))


def score(run: CaseRecord, answer: CaseRecord) -> CaseRecord:
    """A bias is in exact posterior sds. `scale` is y's second number: log δ, or the log sd."""
    y, found, exact = run.arrays["y"], run.arrays, answer.arrays
    mixing, error = marco.diagnose(y), y.mean(axis=(0, 1)) - exact["y_mean"]
    facts = {
        "draws": y[..., 0].size,
        "y_rhat": mixing.rhat.max(),
        "x_rhat": found["x_rhat"].max(),
        "y_ess": mixing.ess_bulk.min(),
        "x_ess_min": found["x_ess"].min(),
        "x_ess_median": np.median(found["x_ess"]),
        "y_bias": abs(error / exact["y_sd"]).max(),
        "y_error_in_mcse": abs(error / mixing.mcse_mean).max(),
        "scale_bias": error[1] / exact["y_sd"][1],
        "scale_mcse": mixing.mcse_mean[1] / exact["y_sd"][1],
        "scale_ratio": np.exp(error[1]),
    }
    if "x_mean" in exact:
        errors = (found["x_mean"] - exact["x_mean"]) / exact["x_sd"]
        facts["x_bias"] = np.sqrt(np.mean(errors**2))
        facts["x_sd_ratio"] = np.median(found["x_sd"] / exact["x_sd"])
    pictures = {name: found[name] for name in ("x_mean", "x_sd")} if "truth" in exact else {}
    return CaseRecord(run.facts | facts, pictures)
