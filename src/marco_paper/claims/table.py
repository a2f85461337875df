"""claims.csv, and the same rows for the manuscript."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from marco_paper.claims import deblurring, funnel, theorems
from marco_paper.claims.evidence import Evidence
from marco_paper.claims.verdicts import judge
from marco_paper.files import PathLike
from marco_paper.theory.store import load_tables, read_table

CLAIMS = (*theorems.CLAIMS, *deblurring.CLAIMS, *funnel.DEMONSTRATION, *funnel.SCALING)
COLUMNS = ("id", "claim", "paper", "measured", "verdict", "rule")


def read_evidence(
    theory: PathLike, csvs: Mapping[str, Iterable[PathLike]], config: Mapping[str, Any]
) -> Evidence:
    """`csvs` names each table of the experiments, and the files that hold its rows."""
    tables = {name: pd.concat(map(read_table, paths)) for name, paths in csvs.items()}
    return Evidence(load_tables(theory) | tables, config)


def judged(evidence: Evidence) -> list[dict[str, Any]]:
    return [claim._asdict() | judge(claim, evidence)._asdict() for claim in CLAIMS]


def csv_rows(rows: list[dict[str, Any]]) -> list[dict[str, str]]:
    return [{column: row[column] for column in COLUMNS} for row in rows]


def section_values(rows: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "rows": [{name: value for name, value in row.items() if name != "check"} for row in rows],
        "verdicts": Counter(row["verdict"] for row in rows if row["tested"]),
    }
