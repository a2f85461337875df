"""Each replicate's own tables, in the form in which a claim reads them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from marco_paper.beyond.names import EXPERIMENTS
from marco_paper.claims.evidence import ClaimEvidence


class Replicate(NamedTuple):
    seed: int
    image: str
    small: bool
    evidence: ClaimEvidence


def replicates(experiment: str, evidence: ClaimEvidence) -> list[Replicate]:
    """The one that fills the paper's own tables comes first."""
    if experiment == "scaling":
        single = replace(evidence, fewest_seeds=1)
        return list(_by_seed(single, _tables(evidence.tables, "scaling"), small=False))
    if experiment == "beyond":
        return [
            *_by_seed(evidence, _tables(evidence.tables, *EXPERIMENTS), small=False),
            *_by_seed(evidence, _tables(evidence.further, *EXPERIMENTS), small=True),
        ]
    if experiment == "deblurring":
        return list(_deblurring(evidence))
    if experiment == "funnel":
        settings = evidence.config.get("funnel", {}).get("demonstration", {})
        further = {"funnel": _timed_funnel(evidence)} if "funnel" in evidence.further else {}
    else:
        settings = evidence.config.get("theory", {})
        further = _tables(evidence.further, "hessian", "mixing")
    first = Replicate(settings.get("seed", 0), "", False, evidence)
    return [first, *_by_seed(evidence, further, small=False)]


def _tables(tables: Mapping[str, pd.DataFrame], *names: str) -> dict[str, pd.DataFrame]:
    return {name: tables[name] for name in names if "seed" in tables.get(name, ())}


def _with(evidence: ClaimEvidence, tables: dict[str, pd.DataFrame]) -> ClaimEvidence:
    return replace(evidence, tables={**evidence.tables, **tables})


def _by_seed(
    evidence: ClaimEvidence, tables: dict[str, pd.DataFrame], small: bool
) -> Iterator[Replicate]:
    for seed in dict.fromkeys(seed for rows in tables.values() for seed in rows["seed"]):
        own = {name: rows[rows["seed"] == seed] for name, rows in tables.items()}
        yield Replicate(int(seed), "", small, _with(evidence, own))


# What a step costs does not depend on the seed, so a replicate's ESS goes over the first's times.


def _timed_funnel(evidence: ClaimEvidence) -> pd.DataFrame:
    rows, first = evidence.further["funnel"], evidence.tables["funnel"]
    rows = rows.merge(first[["sampler", *first.columns.difference(rows.columns)]], on="sampler")
    rates = {f"{v}_ess_per_sec": rows[f"{v}_ess"] / rows["total_seconds"] for v in "xy"}
    return rows.assign(**rates)


def _deblurring(evidence: ClaimEvidence) -> Iterator[Replicate]:
    settings = evidence.config.get("deblurring", {})
    yield Replicate(settings.get("seed", 0), settings.get("image", ""), False, evidence)
    if "blur" not in evidence.further:
        return
    times, which = evidence.tables["timings"].set_index("sampler"), ["image", "size", "seed"]
    blur, pixels = evidence.further["blur"], evidence.further["pixels"]
    blur = blur.assign(ess_per_sec=blur["ess"] / blur["sampler"].map(times["sampling_seconds"]))
    slower = pixels["sampler"].map(times["total_seconds"] / times["total_seconds"]["marco"])
    pixels = pixels.assign(marco_ess_per_sec_ratio=pixels["marco_ess_ratio"] * slower)
    pixels_of = pixels.groupby(which).get_group
    for (image, size, seed), rows in blur.groupby(which, sort=False):
        own = {"blur": rows, "pixels": pixels_of((image, size, seed))}
        yield Replicate(int(seed), str(image), size < settings["size"], _with(evidence, own))
