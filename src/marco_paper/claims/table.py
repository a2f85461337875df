"""claims.csv, and the same rows for the manuscript."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from marco_paper import runs
from marco_paper.claims import beyond, deblurring, funnel, theorems
from marco_paper.claims._over_replicates import SPREAD, judge_all, spread
from marco_paper.claims._replicates import replicates
from marco_paper.claims.evidence import ClaimEvidence
from marco_paper.claims.verdicts import number, span
from marco_paper.files import PathLike
from marco_paper.theory.store import load_tables, read_table

CLAIMS = (*theorems.CLAIMS, *deblurring.CLAIMS, *funnel.DEMONSTRATION, *funnel.SCALING)
_VERDICT = ("id", "claim", "paper", "measured", "verdict", "rule", "outcome", "source")
COLUMNS = (*_VERDICT, "over", *SPREAD)
_OURS = {"tomography": beyond.CLAIMS, "robust": beyond.ROBUST}  # by a table that they need
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

Row = dict[str, Any]


def read_evidence(
    theory: PathLike,
    csvs: Mapping[str, Iterable[PathLike]],
    config: Mapping[str, Any],
    further: Iterable[PathLike] = (),
) -> ClaimEvidence:
    """`csvs` names each table of the experiments, and the files that hold its rows.

    `further` has the other replicates: a CSV for each table, and a run for each seed of the theory.
    """
    tables = {name: pd.concat(map(read_table, paths)) for name, paths in csvs.items()}
    more: dict[str, list[pd.DataFrame]] = defaultdict(list)
    for path in map(Path, further):
        if path.suffix == ".csv":
            more[path.stem].append(read_table(path))
            continue
        for name, rows in load_tables(path).items():
            more[name].append(rows.assign(seed=runs.load(path).header["settings"]["seed"]))
    joined = {name: pd.concat(parts) for name, parts in more.items()}
    return ClaimEvidence(load_tables(theory) | tables, config, joined)


def judged(evidence: ClaimEvidence) -> list[Row]:
    """The paper's claims; and then ours, if the second part was built."""
    ours = [claim for name in _OURS if name in evidence.tables for claim in _OURS[name]]
    of_experiment, rows = cache(partial(replicates, evidence=evidence)), []
    for claim in (*CLAIMS, *ours):
        judgement, trials = judge_all(claim, evidence, of_experiment(claim.experiment))
        more = {"source": "ours" if claim in ours else "paper", "trials": trials}
        rows.append(claim._asdict() | judgement._asdict() | spread(trials) | more)
    return rows


def csv_rows(rows: list[Row]) -> list[Row]:
    return [{column: row[column] for column in COLUMNS} for row in rows]


def replicate_rows(rows: list[Row]) -> list[Row]:
    """A row for each claim and replicate."""
    return [
        {"id": row["id"]}
        | {name: getattr(trial.replicate, name) for name in ("image", "seed", "small")}
        | {name: getattr(trial, name) for name in ("votes", "held", "statistic", "value")}
        | {name: getattr(trial.judgement, name) for name in ("measured", "verdict", "outcome")}
        | {"rule": row["rule"]}
        for row in rows
        for trial in row["trials"]
    ]


def section_values(rows: list[Row]) -> dict[str, Any]:
    plain = ("id", "experiment", "verdict", "tested", "outcome", "over")

    def printed(source: str) -> list[Row]:
        return [
            {name: row[name] for name in (*plain, *SPREAD)}
            | {name: _for_print(row[name]) for name in ("claim", "paper", "rule", "measured")}
            | {"spread": _for_print(_spread_text(row))}
            for row in rows
            if row["source"] == source
        ]

    verdicts = Counter(row["verdict"] for row in printed("paper") if row["tested"])
    designs = {
        row["experiment"]: [trial.replicate._asdict() for trial in row["trials"]]
        for row in sorted(rows, key=lambda row: len(row["trials"]))
    }
    counts = {
        experiment: {
            "full": sum(not one["small"] for one in design),
            "small": sum(one["small"] for one in design),
            "seeds": len({one["seed"] for one in design}),
            "images": list(dict.fromkeys(one["image"] for one in design if one["image"])),
        }
        for experiment, design in designs.items()
    }
    return {
        "rows": printed("paper"),
        "verdicts": verdicts,
        "ours": printed("ours"),
        "replicates": counts,
    }


def _spread_text(row: Row) -> str:
    if (row["replicates"] or 0) < 2:
        return ""
    median, ends = row["median"], [row["low"], row["high"]]
    if all(float(end).is_integer() for end in ends):
        return f"{row['statistic']}: {median:g} ({ends[0]:g} to {ends[1]:g})"
    digits = 4 if "R-hat" in row["statistic"] else 3
    return f"{row['statistic']}: {number(median, digits)} ({span(ends, digits)})"


def _for_print(text: str) -> str:
    """The CSV's 2e-9, -1 and R-hat as they are typeset, with no line break inside a relation."""
    text = re.sub(r"(\d)e(-\d+)", lambda m: f"{m[1]}×10{m[2].translate(_SUPERSCRIPTS)}", text)
    text = re.sub(r"(?<!\w)-(?=\d)", "−", re.sub(r"\b1×10", "10", text))
    text = re.sub(r" = |[≤≥<>] |\(\w+, ", lambda m: m[0].replace(" ", "\N{NO-BREAK SPACE}"), text)
    return text.replace("R-hat", "R\u0302")
