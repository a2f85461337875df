"""A run's times as they are reported, and how far they can be trusted."""

import math
from typing import Any

from marco_paper.runs import Run
from marco_paper.sampler_names import BATCHED

CONTENDED = 0.1  # of the CPU time that a run wanted. If it waited for more, its times are marked.


def retimed(run: Run, others: dict[str, Run]) -> Run:
    """`run` with the times that one job took of all samplers, if `others` holds them."""
    sampler = run.header["sampler"]
    timings = others[BATCHED].header.get("timings", {}) if BATCHED in others else {}
    if sampler == BATCHED or sampler not in timings:
        return run
    stored = {"seconds_with_storage": run.total_seconds}
    return Run(run.header | stored | timings[sampler], run.arrays)


def reliability(header: dict[str, Any]) -> dict[str, Any]:
    """Each time's range over the repeats, and the wait for a CPU. NaN where not measured."""
    repeats = header.get("repeats", {})
    chain, conditional = (
        repeats.get(f"{part}_seconds", []) for part in ("sampling", "conditional")
    )
    total = [one + other for one, other in zip(chain, conditional, strict=True)]
    row: dict[str, Any] = {"repeats": len(total) or 1}
    for part, seconds in (("sampling", chain), ("conditional", conditional), ("total", total)):
        row[f"{part}_seconds_low"] = min(seconds, default=math.nan)
        row[f"{part}_seconds_high"] = max(seconds, default=math.nan)
    wait = header.get("cpu_wait", math.nan)
    return row | {"cpu_wait_per_sec": wait, "seconds_contended": int(wait > CONTENDED)}
