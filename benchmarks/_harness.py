"""What the suites share: a row of the table, and a measurement in a process of its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple


class Row(NamedTuple):
    suite: str
    case: str
    measure: str
    values: Sequence[float]  # one a repeat
    unit: str
    floor: float | None = None
    ceiling: float | None = None


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak if that is higher
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def _measured(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, int]:
    return function(*arguments), _peak_bytes()


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, int]:
    """(result, seconds with start-up and imports, peak resident bytes)."""
    start = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, peak = pool.submit(_measured, function, arguments).result()
        return result, time.perf_counter() - start, peak
