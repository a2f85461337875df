"""The table and the plot of a benchmark run."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks._harness import Row

FORMAT_VERSION = 1


def tabulate(rows: list[Row]) -> pd.DataFrame:
    """A limit is judged on the median of the repeats."""
    table = pd.DataFrame(rows).astype({"floor": float, "ceiling": float})
    values = table.pop("values")
    for name, summary in (("median", np.median), ("min", np.min), ("max", np.max)):
        table[name] = values.map(summary)
    table["repeats"] = values.map(len)
    met = (table["median"] >= table["floor"].fillna(-np.inf)) & (
        table["median"] <= table["ceiling"].fillna(np.inf)
    )
    limited = table["floor"].notna() | table["ceiling"].notna()
    table["verdict"] = np.where(limited, np.where(met, "met", "MISSED"), "")
    return table.assign(format_version=FORMAT_VERSION)


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def as_text(table: pd.DataFrame) -> str:
    lines = []
    for (suite, case), rows in table.groupby(["suite", "case"], sort=False):
        lines.append(f"\n{suite}: {case}")
        for row in rows.itertuples():
            spread = f"({_number(row.min)} to {_number(row.max)})" if row.repeats > 1 else ""
            limits = [(">=", row.floor), ("<=", row.ceiling)]
            limit = " ".join(f"{sign} {value:g}" for sign, value in limits if not np.isnan(value))
            figure = f"{_number(row.median):>9} {row.unit:<5}{spread:<24}"
            lines.append(f"  {row.measure:<64}{figure}{limit} {row.verdict}".rstrip())
    return "\n".join(lines)


def beside(table: pd.DataFrame, earlier: Path) -> str:
    """The ratios that both runs have. Seconds would only compare the machines."""
    keys = ["suite", "case", "measure"]
    both = table[table["unit"] == "x"].merge(pd.read_csv(earlier), on=keys, suffixes=("", "_then"))
    both = both.assign(now=both["median"], then=both["median_then"])
    both["now / then"] = both["now"] / both["then"]
    return both[[*keys, "then", "now", "now / then"]].to_string(index=False, float_format=_number)


def plot(table: pd.DataFrame, path: Path) -> None:
    """Every ratio, with the range of its repeats and its limit."""
    ratios = table[table["unit"] == "x"].iloc[::-1]
    figure = Figure(figsize=(11, 1.2 + 0.24 * len(ratios)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(ratios))
    axes.axvline(1, color="0.6", linewidth=0.8)
    axes.hlines(places, ratios["min"], ratios["max"], color="tab:blue", label="range of repeats")
    axes.plot(ratios["median"], places, "o", color="tab:blue", markersize=4, label="median")
    axes.plot(ratios["floor"], places, "4", color="tab:red", markersize=10, label="floor")
    axes.plot(ratios["ceiling"], places, "3", color="tab:red", markersize=10, label="ceiling")
    axes.set_yticks(places, ratios["case"] + ": " + ratios["measure"], fontsize=8)
    axes.set(xscale="log", xlabel="ratio", ylim=(-1, len(ratios)))
    axes.grid(color="0.92")
    figure.legend(loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(path, dpi=130)
