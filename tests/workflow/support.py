"""Running the workflow in a folder of its own, and comparing what two runs made."""

import os
import re
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from marco_paper import runs
from marco_paper.config import load_config
from marco_paper.files import read_json
from marco_paper.layout import lay_out
from workflow import forked

ROOT = Path(__file__).parents[2]
SCHEMA = ROOT / "workflow/schemas/config.schema.yaml"
SMOKE = "results/smoke"
TINY = ["--config", "funnel={scaling: {sigmas: [3], dims: [2]}}", "theory={draws: 100}"]
DEBLURRING = {"sample_deblurring", "time_deblurring"}
SAMPLING = DEBLURRING | {"sample_funnel", "sample_funnel_grid"}
HEAVY = SAMPLING | {"blur_image", "diagnose_pixels", "theory", "calibration", "recovery"}
HEAVY |= {"restore_photographs", "sample_tomography", "sample_inexact", "sample_counts"}
REPLICATING = {"replicate_deblurring", "replicate_funnel"}

# Snakemake's SLURM plugin queries the controller at every start. Keep it from any but our own.
os.environ["SLURM_CONF"] = os.devnull


def configured(**overrides):
    return load_config(ROOT / "config.yaml", overrides, SCHEMA)


def workspace(parent, name="étude 1"):
    lay_out(parent / name)
    return parent / name


def command(*arguments, target="all"):
    smoke = ["--configfile", "workflow/smoke.yaml"]
    return [sys.executable, "-m", "snakemake", target, *smoke, *arguments]


def snakemake(folder, *arguments, target="all", check=True, env=None, prepare=None):
    arguments = command(*arguments, target=target)[3:]
    code, output = forked.run(arguments, folder, env or os.environ, prepare)
    assert (code == 0) == check, output
    return output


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


def assert_same_results(found, expected, leftovers=False):
    """Every stored run and every CSV is the same, timings aside.

    With `leftovers`, `found` may also hold the runs of earlier settings.
    """

    def listing(outdir):
        paths = [*outdir.glob("**/*.np[yz]"), *outdir.glob("**/*.csv")]
        return {path.relative_to(outdir) for path in paths}

    assert listing(found) >= listing(expected) != set()
    for name in listing(found) - listing(expected):
        assert leftovers and name.suffix == ".npz", name
    for name in listing(expected):
        if name.suffix == ".csv":
            tables = (pd.read_csv(outdir / name) for outdir in (found, expected))
            if name.name == "claims.csv":
                tables = (table[~table["rule"].str.endswith("(timed)")] for table in tables)
            untimed = (table.filter(regex="^(?!.*sec|device)") for table in tables)
            pd.testing.assert_frame_equal(*untimed, check_exact=True, obj=str(name))
        else:
            arrays = (runs.load(outdir / name).arrays for outdir in (found, expected))
            np.testing.assert_equal(*arrays, err_msg=str(name))
