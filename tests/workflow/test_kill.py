"""After kill -9 at any moment, the same command finishes the run."""

import os
import re
import signal
import subprocess

import psutil
import pytest
from workflow.support import (
    SMOKE,
    TINY,
    assert_same_results,
    command,
    job_records,
    snakemake,
    wait_for,
    workspace,
)
from workflow.toy import toy

# Each moment is the first appearance of a file.
MOMENTS = {
    "as the first job starts": "logs/deblurring/data.log",
    "while image draws are half written": "runs/deblurring/.partial-*/x.*",
    "between sampling and diagnosis": "logs/deblurring/diagnose_*.log",
    "as a job's output lands": "diagnostics/deblurring/*.npz",
    "in the tables": "logs/deblurring/tables.log",
    "inside TeX": ".partial-*/paper.aux",
}
HANGS_ONCE = """
    import os, pathlib, time
    from marco_paper.files import scratch, write_text
    if not pathlib.Path("hung").exists():
        with scratch(snakemake.output.run):
            write_text("hung", str(os.getpid()))
            time.sleep(3600)
    return draws
"""


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_a_worker_ends_with_its_job_and_the_same_command_finishes_the_run(tmp_path):
    folder = toy(tmp_path, model=HANGS_ONCE)
    run = subprocess.Popen(command("--cores", "1", target="summarise"), cwd=folder)
    try:
        wait_for((folder / "hung").exists, run)
        worker = psutil.Process(int((folder / "hung").read_text()))
        job = worker.parent()
    finally:
        run.kill()
        run.wait()
    job.kill()
    wait_for(lambda: has_ended(worker))

    snakemake(folder, "--cores", "1", target="summarise")

    assert "100" in (folder / SMOKE / "sections/toy.json").read_text()
    assert list(folder.glob("**/.partial-*")) == []
    last = job_records(folder / SMOKE)["summarise"]["process"]
    wait_for(lambda: not psutil.pid_exists(last) or has_ended(psutil.Process(last)), seconds=60)


def finished_jobs(output):
    """The records' names of the jobs that Snakemake has reported as finished."""
    started = re.findall(rf"log: {SMOKE}/logs/(.+)\.log\n +jobid: (\d+)", output)
    return {name for name, job in started if f"Finished jobid: {job} " in output}


@pytest.mark.whole
def test_a_run_killed_again_and_again_ends_like_an_undisturbed_one(tmp_path, undisturbed, compiled):
    calm, killed, env = undisturbed("all"), workspace(tmp_path), os.environ | compiled
    options = ["--cores", "2", *TINY]
    outdir, log, finished = killed / SMOKE, tmp_path / "snakemake.out", {}

    for moment, pattern in MOMENTS.items():
        earlier = {path: path.stat().st_mtime_ns for path in outdir.glob(pattern)}

        def reached(pattern=pattern, earlier=earlier):
            return any(
                path not in earlier or rewritten(path, earlier) for path in outdir.glob(pattern)
            )

        with log.open("w") as out:
            run = subprocess.Popen(
                command(*options),
                cwd=killed,
                env=env,
                stdout=out,
                stderr=out,
                start_new_session=True,
            )
        try:
            wait_for(reached, run)
        finally:
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)
        assert run.wait() == -signal.SIGKILL, moment
        records = job_records(outdir)
        finished = {name: records[name] for name in finished_jobs(log.read_text())} | finished

    snakemake(killed, *options, env=env)

    assert_same_results(outdir, calm)
    assert len(finished) >= 7
    assert {name: job_records(outdir)[name] for name in finished} == finished, "a job ran twice"
    assert list(outdir.glob("**/.partial-*")) == list(outdir.glob("**/*.npy")) == []


def rewritten(path, earlier):
    try:
        return path.stat().st_mtime_ns != earlier[path]
    except FileNotFoundError:
        return False
