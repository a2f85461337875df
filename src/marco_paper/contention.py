"""Noticing that other work took the CPUs from a timed run."""

import math
import os
import threading
import time
from pathlib import Path
from typing import Self

_TASKS = Path("/proc/self/task")
_INTERVAL = 0.1  # seconds. A thread takes its count with it when it ends, so look often.


class CpuWait:
    """Over a `with` block, the share of the CPU time that this process wanted and did not get.

    Linux counts how long each thread was ready to run but not running, which leaves out waiting
    for a disk or a GPU. Threads that wait for each other, while the process has all its CPUs,
    do not count either. Elsewhere `share` is NaN.
    """

    share = math.nan

    def __enter__(self) -> Self:
        self._over, self._watcher = threading.Event(), threading.Thread(target=self._watch)
        self._lost = self._used = 0.0
        self._measurable = Path("/proc/self/schedstat").exists()
        if self._measurable:
            self._last = _read(skip=None)
            self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._measurable:
            self._over.set()
            self._watcher.join()
            self.share = self._lost / max(self._lost + self._used, 1e-9)

    def _watch(self) -> None:
        cpus, over = len(os.sched_getaffinity(0)), False
        while not over:
            over = self._over.wait(_INTERVAL)
            then, cpu_then, waits_then = self._last
            now, cpu, waits = self._last = _read(skip=threading.get_native_id())
            waited = sum(wait - waits_then.get(task, 0) for task, wait in waits.items())
            unused = cpus * (now - then) - (cpu - cpu_then)
            self._lost += max(0, min(waited, unused))
            self._used += cpu - cpu_then


def _read(skip: int | None) -> tuple[float, float, dict[str, float]]:
    """The clock, the process's CPU time, and each thread's wait, in seconds."""
    waits = {}
    for task in _TASKS.iterdir():
        try:
            waits[task.name] = int((task / "schedstat").read_bytes().split()[1]) / 1e9
        except (OSError, IndexError):  # it has just ended
            continue
    waits.pop(str(skip), None)
    return time.perf_counter(), time.process_time(), waits
