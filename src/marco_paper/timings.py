"""The columns that say how far a run's times can be trusted."""

import math
from typing import Any

CONTENDED = 0.1  # of the CPU time that a run wanted. If it waited for more, its times are marked.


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
