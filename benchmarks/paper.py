"""The whole study at the paper's sizes, built once into an empty folder."""

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks._harness import Row

SUITE = "paper"
ROOT = Path(__file__).resolve().parents[1]
NOTABLE_SECONDS = 10


def run(repeats: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as outdir:
        command = [sys.executable, "-m", "snakemake", "--cores", "all", "--quiet", "all"]
        start = time.perf_counter()
        subprocess.run([*command, "--config", f"outdir={outdir}"], cwd=ROOT, check=True)
        minutes = (time.perf_counter() - start) / 60
        jobs = json.loads(Path(outdir, "provenance.json").read_text())["jobs"].values()
    seconds: Counter[str] = Counter()
    for job in jobs:
        seconds[job["rule"]] += job["seconds"]
    peak = max(job["peak_memory_mb"] for job in jobs)
    return [
        Row(SUITE, "make paper", "time after set-up", [minutes], "min", ceiling=10),
        Row(SUITE, "make paper", "peak memory of any job", [peak], "MB", ceiling=1500),
        *(
            Row(SUITE, "make paper", f"jobs of {rule}, summed", [total], "s")
            for rule, total in seconds.most_common()
            if total > NOTABLE_SECONDS
        ),
    ]
