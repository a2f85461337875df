"""The tables that the claims are judged on, read so that a gap can never pass for a result."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

PAPER_SIGMAS, PAPER_DIMS, PAPER_SEEDS = (1, 2, 3), (4, 16, 64, 256), 5
_SAMPLING = {"sampling": {"chains": 8, "warmup": 4000, "draws": 4000}}
_BLUR = {"s1": 1.2, "s2": 2.4, "rho": 0.35}
_PAPER_SETTINGS: dict[str, dict] = {
    "theory": {},
    "deblurring": _SAMPLING
    | {"deblurring": {"size": 128, "blur": _BLUR, "noise_sd": 0.01, "prior_sd": 0.0625}},
    "funnel": _SAMPLING | {"funnel": {"demonstration": {"sigma": 3}}},
    "scaling": _SAMPLING,
    "beyond": {"smoke": False},
}


class NotMeasured(Exception):
    """The outputs do not hold what a rule needs."""


@dataclass(frozen=True)
class ClaimEvidence:
    """Tables by name, and the configuration that made them."""

    tables: Mapping[str, pd.DataFrame]
    config: Mapping[str, Any]
    # The rows of further replicates, under the names of the tables that they repeat.
    further: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    fewest_seeds: int = PAPER_SEEDS  # of the scaling study

    def column(self, table: str, column: str, **where: Any) -> np.ndarray:
        """A column's values in the rows that match: at least one, and none missing."""
        rows = self.tables.get(table)
        if rows is None or not {column, *where} <= set(rows.columns):
            raise NotMeasured(f"no {column} in {table}")
        matches = np.ones(len(rows), bool)
        for name, value in where.items():
            matches &= rows[name].to_numpy() == value
        values = rows[column].to_numpy()[matches]
        if not len(values) or pd.isna(values).any():
            place = "".join(f", {name} {value}" for name, value in where.items())
            raise NotMeasured(f"no {column} in {table}{place}")
        return values

    def value(self, table: str, column: str, **where: Any) -> Any:
        """The same, where exactly one row matches."""
        values = self.column(table, column, **where)
        if len(values) > 1:
            raise NotMeasured(f"{len(values)} values of {column} in {table}, where one is needed")
        return values[0]

    def cells(self, sampler: str, column: str) -> np.ndarray:
        """The scaling study at the paper's twelve cells: [sigma, dim, seed]."""
        sigmas, dims, values = (
            self.column("scaling", name, sampler=sampler) for name in ("sigma", "dim", column)
        )
        cells = []
        for sigma, dim in itertools.product(PAPER_SIGMAS, PAPER_DIMS):
            if not len(runs := values[(sigmas == sigma) & (dims == dim)]):
                raise NotMeasured(f"no result at σ = {sigma}, d = {dim}")
            if len(runs) < self.fewest_seeds:
                raise NotMeasured(f"the paper has {PAPER_SEEDS} seeds, and this run {len(runs)}")
            cells.append(runs)
        if len(set(map(len, cells))) > 1:
            raise NotMeasured("the cells have different numbers of seeds")
        return np.reshape(cells, (len(PAPER_SIGMAS), len(PAPER_DIMS), -1))

    def has_paper_settings(self, experiment: str) -> bool:
        return _contains(self.config, _PAPER_SETTINGS[experiment])


def _contains(settings: Any, wanted: Any) -> bool:
    if isinstance(wanted, Mapping):
        return all(key in settings and _contains(settings[key], wanted[key]) for key in wanted)
    return bool(settings == wanted)


Evidence = ClaimEvidence  # its released name
