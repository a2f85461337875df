"""The shipped profile on a real SLURM."""

import ipaddress
import itertools
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from workflow.private_slurm import GPUS, private_slurm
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

pytestmark = pytest.mark.slurm

PIXELS = f"{SMOKE}/diagnostics/deblurring/marco.npz"
# The profile is used unchanged, though this cluster keeps no accounts. It has no delays.
PROFILE = [
    *("--profile", "slurm", "--latency-wait", "2"),
    *("--slurm-init-seconds-before-status-checks", "1", "--seconds-between-status-checks", "1"),
]


@pytest.fixture(scope="module")
def slurm():
    with private_slurm() as cluster:
        yield cluster
    assert all(daemon.poll() is not None for daemon in cluster.daemons)


@pytest.fixture(
    scope="module",
    params=[PIXELS, pytest.param("all", marks=pytest.mark.whole)],
    ids=["one", "all"],
)
def target(request):
    return request.param


@pytest.fixture(scope="module")
def on_cpus(slurm, target, compiled, tmp_path_factory):
    """A run whose first sampling job is cancelled as it runs: its outdir, and that job's id."""
    folder = workspace(tmp_path_factory.mktemp("cluster"))
    log = folder / "snakemake.out"

    def sampling():
        jobs = slurm.jobs().values()
        running = (job for job in jobs if job["JobState"] == "RUNNING")
        return next((job for job in running if "sample_deblurring" in job["Comment"]), None)

    with log.open("w") as out:
        settings = [*TINY, "device=cpu", "title=It's $(touch expanded)"]
        arguments = command(*PROFILE, *settings, target=target)
        run = subprocess.Popen(
            arguments, cwd=folder, env=slurm.env | compiled, stdout=out, stderr=out
        )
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
    heavy = [name for name in records if re.match("sample_|diagnose_pixels", records[name]["rule"])]
    assert len(heavy) >= 2
    for name in heavy:
        job = jobs[records[name]["slurm_job"]]
        assert job["JobState"] == "COMPLETED"
        assert job["Comment"].startswith(f"rule_{records[name]['rule']}")
        assert "gpu" not in job["TRES"] + job.get("TresPerJob", "")
        assert records[name]["device"].startswith(f"{job['NumCPUs']} CPU core")
    assert records["deblurring/data"]["slurm_job"] is None


def test_a_cancelled_job_is_retried_with_twice_the_memory_and_time(slurm, on_cpus):
    jobs = slurm.jobs()
    cancelled = jobs.pop(on_cpus[1])
    assert cancelled["JobState"] == "CANCELLED"
    (retry,) = (
        job
        for job in jobs.values()
        if (job["Comment"], job["JobState"]) == (cancelled["Comment"], "COMPLETED")
        and job["JobName"] == cancelled["JobName"]
    )

    def asked(job):
        hours, minutes, _ = map(int, job["TimeLimit"].split(":"))
        return int(job["MinMemoryNode"].removesuffix("M")), 60 * hours + minutes

    assert asked(retry) == tuple(2 * amount for amount in asked(cancelled))


def test_the_run_says_that_it_does_without_sacct(on_cpus):
    assert "so squeue will follow the jobs" in (on_cpus[0].parents[1] / "snakemake.out").read_text()


def test_what_the_cluster_made_is_up_to_date_on_the_login_node(on_cpus):
    assert "Nothing to be done" in snakemake(on_cpus[0].parents[1], "--dry-run", target=PIXELS)


def test_the_title_never_reaches_a_jobs_shell(on_cpus):
    assert not (on_cpus[0].parents[1] / "expanded").exists()


def test_results_on_cpus_equal_a_local_run(on_cpus, target, undisturbed):
    assert_same_results(on_cpus[0], undisturbed(target))


def at_site(folder, **settings):
    profile = folder / "slurm/config.yaml"
    lines = "".join(f"\n  {key}: {value}" for key, value in settings.items())
    profile.write_text(re.sub(r"\n  gpu_request.*", lines, profile.read_text()))
    return folder


@pytest.fixture(scope="module")
def toy_runs(slurm, tmp_path_factory):
    """Each way to ask for a GPU: its output, and its SLURM jobs. They wait side by side."""

    def run(way, kind, gpu=True):
        folder = toy(tmp_path_factory.mktemp(f"{way}{kind}{gpu}"), "l'étude 5% & #1")
        at_site(folder, gpu_request=way, gpu_type=kind, gpu_partition="accelerated", tasks=1)
        if not gpu:
            stage = folder / "workflow/rules/toy.smk"
            stage.write_text(stage.read_text().replace(", sampling=True", ""))
        options, target = [*PROFILE, "--verbose", "--slurm-no-account"], f"{SMOKE}/runs/toy_0.json"
        output = snakemake(folder, *options, target=target, check=not gpu, env=slurm.env)
        assert (folder / target).exists() != gpu
        name = re.search(r"SLURM run ID: (\S+)", output)[1]
        return output, [job for job in slurm.jobs().values() if job["JobName"] == name]

    cases = [*itertools.product(("gpus", "gres"), GPUS), ("gres", "stand-in", False)]
    with ThreadPoolExecutor(len(cases)) as pool:
        return dict(zip(cases, pool.map(lambda case: run(*case), cases), strict=True))


@pytest.mark.parametrize("way", ["gpus", "gres"])
@pytest.mark.parametrize("kind", GPUS)
def test_a_gpu_job_is_given_its_gpu_and_stops_at_the_device_check(toy_runs, way, kind):
    output, (job,) = toy_runs[way, kind]  # one job, so no retry
    assert job.get("TresPerJob", job.get("TresPerNode")).endswith(f"gpu:{kind}:1")
    assert (job["Partition"], job["JobState"]) == ("accelerated", "FAILED")
    (call,) = re.findall("sbatch call: (.*)", output)
    assert "--ntasks-per-gpu" not in call
    assert ("--gpus" in call) == (way == "gpus")
    assert "trying to guess" not in output
    device = f"CUDA_VISIBLE_DEVICES={GPUS.index(kind)}"
    for words in ("asked to use a GPU", device, "`cuda` extra", "device=cpu"):
        assert words in output


def test_a_cpu_job_takes_no_gpu_when_the_type_goes_by_the_environment(toy_runs):
    _, (job,) = toy_runs["gres", "stand-in", False]
    assert "gpu" not in job["TRES"] + job.get("TresPerNode", "")


def test_a_gpu_that_the_cluster_lacks_is_refused_before_any_job(slurm, tmp_path):
    folder, before = at_site(toy(tmp_path), gpu_type="a100"), slurm.jobs()
    output = snakemake(folder, *PROFILE, check=False, env=slurm.env)
    assert "stand-in in accelerated" in output
    assert slurm.jobs().keys() == before.keys()


@pytest.mark.whole
def test_replicates_are_jobs_of_their_own_and_a_killed_run_resumes(slurm, compiled, tmp_path):
    folder, home, before = workspace(tmp_path), tmp_path / "a file", slurm.jobs()
    home.touch()  # so that no job can write into its home
    env = {k: v for k, v in slurm.env.items() if not k.startswith("XDG_")} | {"HOME": str(home)}
    lists = ["deblurring={seeds: [0, 1], images: [camera]}", "small_replicates={seeds: []}"]
    arguments = command(*PROFILE, *TINY, "device=cpu", *lists, target="replicate_tables")
    options = {"cwd": folder, "env": env | compiled}

    def sampled():
        records = job_records(folder / SMOKE)
        return {name: job for name, job in records.items() if job["rule"] == "replicate_deblurring"}

    run = subprocess.Popen(arguments, **options)
    try:
        wait_for(sampled, run)
        # Until Snakemake has seen that job end, it counts its output as incomplete.
        logs = folder / ".snakemake/log"
        ended = "(Rule: replicate_deblurring)"
        wait_for(lambda: any(ended in log.read_text() for log in logs.iterdir()), run)
    finally:
        run.kill()
        run.wait()
    finished = sampled()
    assert not (folder / SMOKE / "figures/replicates/pixels.csv").exists()
    subprocess.run(arguments, check=True, timeout=1800, **options)

    records = sampled()
    assert len({job["slurm_job"] for job in records.values()} - before.keys() - {None}) == 3
    assert any(records[name] == job for name, job in finished.items())
    assert (folder / SMOKE / "figures/replicates/pixels.csv").exists()
    assert not list(folder.glob("**/*.npy"))
