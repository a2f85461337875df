"""The whole study at the paper's sizes, built once into an empty folder.

If MARCO_BASELINE names the `marco-paper` of de3833c, that builds it too, just before.
The first part is built alone, and then the second is added to it. Their sum is a little more than
one build takes, as the manuscript is made twice.
"""

import csv
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks._harness import Row

SUITE = "paper"
NOTABLE_SECONDS = 10
# The outputs of the jobs that de3833c did not have.
ADDED = re.compile(r"replicates/(?!claims)|beyond/robust(?!\.csv)")


def build(program: str | Path, folder: Path, *options: str) -> float:
    """The minutes that it takes."""
    start = time.perf_counter()
    subprocess.run([program, folder, "--cores", "all", "--quiet", "all", *options], check=True)
    return (time.perf_counter() - start) / 60


def run(repeats: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        return measure(Path(folder))


def measure(folder: Path) -> list[Row]:
    baseline = os.environ.get("MARCO_BASELINE")
    before = build(baseline, folder / "baseline") if baseline else None
    ours = Path(sys.executable).with_name("marco-paper"), folder / "study"
    first = build(*ours, "--config", "parts=first")
    minutes = first + build(*ours)
    limits = {"both parts": (minutes, 1.25)} if before else {}
    outdir = folder / "study/results/full"
    jobs = json.loads((outdir / "provenance.json").read_text())["jobs"].values()
    with (outdir / "figures/deblurring/sampler_timings.csv").open() as file:
        timings = [row for row in csv.DictReader(file) if row["seconds_with_storage"]]
    seconds: Counter[str] = Counter()
    for job in jobs:
        seconds[job["rule"]] += job["seconds"]
    cpu = sum(job["cpu_seconds"] for job in jobs)
    added = sum(job["cpu_seconds"] for job in jobs if ADDED.search(" ".join(job["outputs"])))
    peak = max(job["peak_memory_mb"] for job in jobs)
    return [
        Row(SUITE, "make paper", "time after set-up", [minutes], "min"),
        Row(SUITE, "make paper", "the first part alone", [first], "min", ceiling=10),
        *(
            Row(SUITE, "make paper", f"{name} / the baseline", [taken / before], "x", ceiling=limit)
            for name, (taken, limit) in limits.items()
        ),
        Row(SUITE, "make paper", "CPU / de3833c's jobs", [cpu / (cpu - added)], "x", ceiling=1.25),
        Row(SUITE, "make paper", "peak memory of any job", [peak], "MB", ceiling=1500),
        *(
            Row(SUITE, "make paper", f"jobs of {rule}, summed", [total], "s")
            for rule, total in seconds.most_common()
            if total > NOTABLE_SECONDS
        ),
        *(
            Row(SUITE, "make paper", f"{row['sampler']}, {what}", [float(row[column])], "s")
            for row in timings
            for what, column in (("unstored", "total_seconds"), ("stored", "seconds_with_storage"))
        ),
    ]
