"""The second part's tables, and the values that its prose follows."""

from typing import Any

import pandas as pd

from marco_paper.beyond import answers, cases, figures, projection
from marco_paper.beyond.names import CHAINS, EXPERIMENTS
from marco_paper.files import write_csv, write_json
from marco_paper.style import save_figure
from marco_paper.timings import CONTENDED

_KEYS = {
    "tomography": ["side"],
    "inexact": ["ingredient", "level"],
    "counts": ["observations"],
    "robust": ["observations"],
}
_WORST = ("y_rhat", "x_rhat", "y_error_in_mcse", "seconds_contended")


def present(given: Any, to: Any) -> None:
    """Write `to.tables`, `to.section`, and a figure under each experiment's name."""
    scores = {name: cases.load(given[name]) for name in EXPERIMENTS if given.get(name)}
    tables = {name: table([case.facts for case in scores[name]]) for name in scores}
    for path, rows in zip(to.tables, tables.values(), strict=True):
        write_csv(path, rows)
    write_json(to.section, values(tables))
    cells = {name: over_seeds(rows, _KEYS[name]) for name, rows in tables.items()}
    phantom = cases.load(given.phantoms)[-1]
    finest = next(
        case for case in scores["tomography"] if case.facts["side"] == phantom.facts["side"]
    )
    save_figure(to.tomography, figures.tomography(cells["tomography"], phantom, finest))
    save_figure(to.inexact, figures.inexact(cells["inexact"]))
    save_figure(to.counts, figures.counts(cells["counts"]))


def table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    found = pd.DataFrame(rows)
    return found.assign(
        y_ess_per_draw=found["y_ess"] / found["draws"],
        ess_per_sec=found[["y_ess", "x_ess_min"]].min(axis=1) / found["seconds"],
        seconds_contended=(found["cpu_wait_per_sec"] > CONTENDED).astype(int),
    )


def over_seeds(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Means, but for the diagnostics, which are the worst seed's."""
    groups = rows.groupby(["sampler", *keys], sort=False)
    cells = groups.mean(numeric_only=True)
    cells[list(_WORST)] = groups[list(_WORST)].max()
    cells["seconds_low"], cells["seconds_high"] = groups["seconds"].min(), groups["seconds"].max()
    return cells.reset_index()


def values(tables: dict[str, pd.DataFrame]) -> dict[str, Any]:
    found: dict[str, Any] = {
        "chains": CHAINS,
        "angles": projection.ANGLES,
        "noise": projection.NOISE,
        "gamma": projection.PRIORS["noise_precision"],
        "truth": {"intercept": answers.INTERCEPT, "sd": answers.GROUP_SD},
        "prior_sd": answers.PRIOR_SD,
        "freedom": answers.FREEDOM,
        "robust": {},
        "routes": sorted({*tables.get("robust", pd.DataFrame({"route": []}))["route"].dropna()}),
        "devices": sorted(
            {device for name in tables.keys() - {"inexact"} for device in tables[name]["device"]}
        ),
    }
    for name, rows in tables.items():
        cells = over_seeds(rows, _KEYS[name]).groupby("sampler", sort=False)
        found[name] = {sampler: own.to_dict("records") for sampler, own in cells}
    return found
