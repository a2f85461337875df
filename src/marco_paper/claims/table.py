"""claims.csv, and the same rows for the manuscript."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from marco_paper.claims import beyond, deblurring, funnel, theorems
from marco_paper.claims.evidence import ClaimEvidence
from marco_paper.claims.verdicts import judge
from marco_paper.files import PathLike
from marco_paper.theory.store import load_tables, read_table

CLAIMS = (*theorems.CLAIMS, *deblurring.CLAIMS, *funnel.DEMONSTRATION, *funnel.SCALING)
COLUMNS = ("id", "claim", "paper", "measured", "verdict", "rule", "outcome", "source")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def read_evidence(
    theory: PathLike, csvs: Mapping[str, Iterable[PathLike]], config: Mapping[str, Any]
) -> ClaimEvidence:
    """`csvs` names each table of the experiments, and the files that hold its rows."""
    tables = {name: pd.concat(map(read_table, paths)) for name, paths in csvs.items()}
    return ClaimEvidence(load_tables(theory) | tables, config)


def judged(evidence: ClaimEvidence) -> list[dict[str, Any]]:
    """The paper's claims; and then ours, if the second part was built."""
    sources = {"paper": CLAIMS, "ours": beyond.CLAIMS if "tomography" in evidence.tables else ()}
    return [
        claim._asdict() | judge(claim, evidence)._asdict() | {"source": source}
        for source, claims in sources.items()
        for claim in claims
    ]


def csv_rows(rows: list[dict[str, Any]]) -> list[dict[str, str]]:
    return [{column: row[column] for column in COLUMNS} for row in rows]


def section_values(rows: list[dict[str, Any]]) -> dict[str, Any]:
    def printed(source: str) -> list[dict[str, Any]]:
        return [
            {name: row[name] for name in ("id", "experiment", "verdict", "tested", "outcome")}
            | {name: _for_print(row[name]) for name in ("claim", "paper", "rule", "measured")}
            for row in rows
            if row["source"] == source
        ]

    verdicts = Counter(row["verdict"] for row in printed("paper") if row["tested"])
    return {"rows": printed("paper"), "verdicts": verdicts, "ours": printed("ours")}


def _for_print(text: str) -> str:
    """The CSV's 2e-9, -1 and R-hat as they are typeset, with no line break inside a relation."""
    text = re.sub(r"(\d)e(-\d+)", lambda m: f"{m[1]}×10{m[2].translate(_SUPERSCRIPTS)}", text)
    text = re.sub(r"(?<!\w)-(?=\d)", "−", re.sub(r"\b1×10", "10", text))
    text = re.sub(r" = |[≤≥<>] |\(\w+, ", lambda m: m[0].replace(" ", "\N{NO-BREAK SPACE}"), text)
    return text.replace("R-hat", "R\u0302")
