"""The shipped profile on a real SLURM."""

import ipaddress
import re
import subprocess

import psutil
import pytest
from pipeline.private_slurm import private_slurm
from pipeline.support import (
    SMOKE,
    assert_same_results,
    command,
    job_records,
    snakemake,
    wait_for,
    workspace,
)

pytestmark = pytest.mark.slurm

# The profile is used unchanged. This cluster keeps no accounts, and has no delays.
PROFILE = [
    *("--profile", "slurm", "--slurm-no-account", "--slurm-status-command", "squeue"),
    *("--slurm-init-seconds-before-status-checks", "2", "--seconds-between-status-checks", "2"),
    *("--latency-wait", "2"),
]


@pytest.fixture(scope="module")
def slurm():
    with private_slurm() as cluster:
        yield cluster
    assert all(daemon.poll() is not None for daemon in cluster.daemons)


@pytest.fixture(scope="module")
def on_cpus(slurm, tmp_path_factory):
    """A run whose first sampling job is cancelled as it runs: its outdir, and that job's id."""
    folder = workspace(tmp_path_factory.mktemp("cluster"))
    log = folder / "snakemake.out"

    def sampling():
        jobs = slurm.jobs().values()
        running = (job for job in jobs if job["JobState"] == "RUNNING")
        return next((job for job in running if "sample_deblurring" in job["Comment"]), None)

    with log.open("w") as out:
        arguments = command(*PROFILE, "--config", "device=cpu", "title=It's $(touch expanded)")
        run = subprocess.Popen(arguments, cwd=folder, env=slurm.env, stdout=out, stderr=out)
    try:
        cancelled = wait_for(sampling, run)
        sampler = cancelled["Comment"].rpartition("wildcards_")[2]
        wait_for((folder / SMOKE / f"logs/deblurring/sample_{sampler}.log").exists, run)
        slurm.ask("scancel", cancelled["JobId"])
        assert run.wait(1800) == 0, log.read_text()
    finally:
        run.kill()
        run.wait()
    return folder / SMOKE, cancelled["JobId"]


def test_the_cluster_listens_on_loopback_alone(slurm):
    sockets = [s for d in slurm.daemons for s in psutil.Process(d.pid).net_connections("inet")]
    addresses = [s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN]
    assert len(addresses) >= 2
    assert all(ipaddress.ip_address(address).is_loopback for address in addresses)


def test_heavy_jobs_go_through_sbatch_and_light_ones_do_not(slurm, on_cpus):
    records, jobs = job_records(on_cpus[0]), slurm.jobs()
    heavy = [name for name in records if re.search("/(sample|diagnose)_", name)]
    assert len(heavy) >= 7
    for name in heavy:
        job = jobs[records[name]["slurm_job"]]
        assert job["JobState"] == "COMPLETED"
        assert job["Comment"].startswith(f"rule_{records[name]['rule']}")
        assert "gpu" not in job["TRES"] + job.get("TresPerJob", "")
        assert records[name]["device"].startswith(f"{job['NumCPUs']} CPU core")
    assert records["deblurring/tables"]["slurm_job"] is None


def test_a_cancelled_job_is_retried_with_twice_the_memory_and_time(slurm, on_cpus):
    jobs = slurm.jobs()
    cancelled = jobs.pop(on_cpus[1])
    assert cancelled["JobState"] == "CANCELLED"
    (retry,) = (
        job
        for job in jobs.values()
        if (job["Comment"], job["JobState"]) == (cancelled["Comment"], "COMPLETED")
    )

    def asked(job):
        hours, minutes, _ = map(int, job["TimeLimit"].split(":"))
        return int(job["MinMemoryNode"].removesuffix("M")), 60 * hours + minutes

    assert asked(retry) == tuple(2 * amount for amount in asked(cancelled))


def test_the_title_never_reaches_a_jobs_shell(on_cpus):
    assert not (on_cpus[0].parents[1] / "expanded").exists()


def test_results_on_cpus_equal_a_local_run(on_cpus, tmp_path):
    local = workspace(tmp_path)
    snakemake(local, "--cores", "2")
    assert_same_results(on_cpus[0], local / SMOKE)


def test_a_gpu_job_is_given_the_gpu_and_stops_at_the_device_check(slurm, tmp_path):
    folder, before = workspace(tmp_path, "l'étude 5% & #1"), slurm.jobs()
    profile = folder / "slurm/config.yaml"
    site = profile.read_text().replace("# gpu_type: a100", "gpu_type: standin")
    profile.write_text(site.replace("# gpu_partition: gpu", "gpu_partition: accelerated"))

    run = f"{SMOKE}/runs/funnel/scaling/marco_seed0.npz"
    output = snakemake(folder, *PROFILE, "--retries", "0", target=run, check=False, env=slurm.env)

    (job,) = (job for name, job in slurm.jobs().items() if name not in before)
    assert job["TresPerJob"].endswith("gpu:standin:1")
    assert (job["Partition"], job["JobState"]) == ("accelerated", "FAILED")
    for words in ("asked to use a GPU", "CUDA_VISIBLE_DEVICES=0", "`cuda` extra", "device=cpu"):
        assert words in output
    assert not (folder / run).exists()
