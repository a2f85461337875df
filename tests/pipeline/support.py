"""Running the workflow in a folder of its own, and comparing what two runs made."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from marco_paper import runs
from marco_paper.config import load_config
from marco_paper.files import read_json
from marco_paper.layout import lay_out

ROOT = Path(__file__).parents[2]
SCHEMA = ROOT / "workflow/schemas/config.schema.yaml"
SMOKE = "results/smoke"

# `make test-whole` builds everything. Otherwise one experiment stands for it: data, sampling,
# temporary draws, diagnostics and tables.
WHOLE = bool(os.environ.get("MARCO_TEST_WHOLE"))
TARGET = "all" if WHOLE else "deblurring_tables"


def configured(**overrides):
    return load_config(ROOT / "config.yaml", overrides, SCHEMA)


def workspace(parent, name="étude 1"):
    lay_out(parent / name)
    return parent / name


def command(*arguments, target=TARGET):
    smoke = ["--configfile", "workflow/smoke.yaml"]
    return [sys.executable, "-m", "snakemake", target, *smoke, *arguments]


def snakemake(folder, *arguments, target=TARGET, check=True, env=None):
    done = subprocess.run(
        command(*arguments, target=target),
        cwd=folder,
        env=env,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert (done.returncode == 0) == check, done.stdout
    return done.stdout


def planned(output):
    """The jobs of a dry run, counted by rule."""
    table = output.rpartition("Job stats:")[2].partition("\ntotal")[0]
    return {rule: int(count) for rule, count in re.findall(r"^(\w+) +(\d+)$", table, re.M)}


def wait_for(condition, process=None, seconds=900):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert process is None or process.poll() is None, "the run ended before this moment"
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def job_records(outdir):
    return {
        path.relative_to(outdir / "logs").as_posix().removesuffix(".job.json"): read_json(path)
        for path in outdir.glob("logs/**/*.job.json")
        if ".partial-" not in str(path)
    }


def assert_same_results(found, expected):
    """Every stored run and every CSV of figures/ is the same, timings aside."""

    def listing(outdir):
        paths = [*outdir.glob("**/*.np[yz]"), *outdir.glob("figures/**/*.csv")]
        return sorted(path.relative_to(outdir) for path in paths)

    assert listing(found) == listing(expected) != []
    for name in listing(expected):
        if name.suffix == ".csv":
            tables = (pd.read_csv(outdir / name) for outdir in (found, expected))
            untimed = (table.filter(regex="^(?!.*sec|device)") for table in tables)
            pd.testing.assert_frame_equal(*untimed, check_exact=True, obj=str(name))
        else:
            arrays = (runs.load(outdir / name).arrays for outdir in (found, expected))
            np.testing.assert_equal(*arrays, err_msg=str(name))
