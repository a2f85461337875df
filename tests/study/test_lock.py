"""One run at a time in an output folder, with nothing to unlock."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest
from workflow.support import SMOKE, snakemake, workspace

LIGHT = f"{SMOKE}/data/funnel_scaling.json"


@contextmanager
def holder(function, outdir, **env):
    """A process that calls `lock.function(outdir)`, prints its run's name, and stays alive."""
    code = (
        f"import os, sys; from marco_paper import lock; lock.{function}(sys.argv[1]); "
        "print(os.environ.get('MARCO_RUN'), flush=True); sys.stdin.read()"
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    arguments = [sys.executable, "-c", code, outdir]
    with subprocess.Popen(arguments, env=os.environ | env, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_a_second_run_is_refused_only_while_the_first_lives(tmp_path):
    folder = workspace(tmp_path)
    with holder("hold_run", folder / SMOKE) as first:
        first.stdout.readline()
        output = snakemake(folder, "--cores", "1", target=LIGHT, check=False)
    assert f"Another run is building {SMOKE} (process {first.pid} " in output
    assert not (folder / LIGHT).exists()
    snakemake(folder, "--cores", "1", target=LIGHT)
    assert (folder / LIGHT).exists()


def test_a_run_waits_for_the_jobs_that_outlived_the_last(tmp_path):
    with holder("hold_job", tmp_path) as orphan:
        orphan.stdout.readline()
        with holder("hold_run", tmp_path) as run:
            assert "Waiting for an earlier run's jobs" in run.stderr.readline()
            orphan.kill()
            assert f"process {run.pid} " in run.stdout.readline()


def test_a_queued_job_of_a_dead_run_stands_down_for_the_next(tmp_path):
    with holder("hold_run", tmp_path) as dead:
        name = dead.stdout.readline().strip()
    with holder("hold_job", tmp_path, MARCO_RUN=name) as job:
        assert job.stdout.readline().strip() == name
    with holder("hold_run", tmp_path) as later:
        later.stdout.readline()
        with holder("hold_job", tmp_path, MARCO_RUN=name) as job:
            assert "A later run has taken over" in job.stderr.read()
