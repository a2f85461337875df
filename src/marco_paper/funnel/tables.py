"""The funnel experiments' CSVs, and their section's values."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from marco_paper import runs
from marco_paper.files import PathLike, write_csv, write_json
from marco_paper.runs import Run
from marco_paper.samplers import BATCHED, RHAT_LIMIT, SAMPLERS
from marco_paper.timings import reliability

Row = dict[str, Any]


def write_tables(
    demonstration_paths: Iterable[PathLike], scaling_paths: Iterable[PathLike], to: Any
) -> None:
    """Write `to.metrics` (a file a sampler), `to.runs`, `to.min_ess` (one a σ), `to.section`."""
    shown = runs.load_by_sampler(demonstration_paths)
    metrics = {name: metrics_row(shown[name]) for name in (*SAMPLERS, BATCHED)}
    for row, path in zip(metrics.values(), to.metrics, strict=True):
        write_csv(path, [row])

    table = pd.DataFrame([row for path in scaling_paths for row in _scaling_rows(runs.load(path))])
    write_csv(to.runs, table)
    cells = over_seeds(table)
    for sigma, path in zip(table["sigma"].unique(), to.min_ess, strict=True):
        write_csv(path, [_min_ess_row(name, cells.loc[sigma, name]) for name in SAMPLERS])
    write_json(to.section, {"demonstration": metrics, **_scaling_values(cells)})


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """Each sampler's results on each funnel, indexed by sigma, sampler and dim."""
    return (
        table.groupby(["sigma", "sampler", "dim"])
        .agg(
            ess=("x_ess_min", "mean"),
            ess_low=("x_ess_min", "min"),
            ess_high=("x_ess_min", "max"),
            ess_tail=("x_ess_tail_min", "mean"),
            rhat=("rhat_max", "max"),
        )
        .sort_index()
    )


def metrics_row(run: Run) -> Row:
    found = run.arrays

    def both(name: str) -> Row:
        return {f"{part}_{name}": float(found[f"{part}_{name}"]) for part in "xy"}

    return {
        "sampler": run.header["sampler"],
        **both("rhat"),
        **both("ess"),
        **{f"{name}_per_sec": ess / run.total_seconds for name, ess in both("ess").items()},
        **both("ess_tail"),
        "y_mean": found["y"].mean(),
        "y_sd": found["y"].std(ddof=1),
        "acceptance": run.header["acceptance"],
        "total_seconds": run.total_seconds,
        "device": run.header["device"],
        **reliability(run.header),
    }


def _scaling_rows(run: Run) -> Iterable[Row]:
    for index, funnel in enumerate(run.header["funnels"]):
        prefix = f"{index}/"
        found = {k.removeprefix(prefix): v for k, v in run.arrays.items() if k.startswith(prefix)}
        yield {
            "sampler": run.header["sampler"],
            "sigma": funnel["sigma"],
            "dim": funnel["dim"],
            "seed": run.header["seed"],
            "x_ess_min": found["x_ess"].min(),
            "x_ess_tail_min": found["x_ess_tail"].min(),
            "x_rhat_max": found["x_rhat"].max(),
            "y_rhat": float(found["y_rhat"]),
            "rhat_max": max(found["x_rhat"].max(), float(found["y_rhat"])),
            "y_ess": float(found["y_ess"]),
            "y_mean": found["y"].mean(),
            "y_sd": found["y"].std(ddof=1),
            "acceptance": funnel["acceptance"],
        }


def _min_ess_row(sampler: str, by_dim: pd.DataFrame) -> Row:
    row: Row = {"sampler": sampler}
    for column, suffix in (("ess", ""), ("ess_tail", "_tail"), ("rhat", "_rhat")):
        row |= {f"d{dim}{suffix}": value for dim, value in by_dim[column].items()}
    return row


def _scaling_values(cells: pd.DataFrame) -> Row:
    wide = cells.unstack("sampler")

    def span(column: str, sampler: str) -> list[float]:
        ratios = wide[column, "marco"] / wide[column, sampler]
        return [ratios.min(), ratios.max()]

    return {
        "cells": [
            {"sigma": sigma, "dim": dim}
            | {name: cells.loc[sigma, name, dim].to_dict() for name in SAMPLERS}
            for sigma, dim in wide.index
        ],
        "marco_over": {
            name: {column: span(column, name) for column in ("ess", "ess_tail")}
            for name in ("joint", "oneblock")
        },
        "unconverged": {name: (wide["rhat", name] > RHAT_LIMIT).sum() for name in SAMPLERS},
    }
