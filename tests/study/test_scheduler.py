"""What SLURM says before the first job, from stand-ins for its commands."""

import importlib
from types import SimpleNamespace

import pytest
import workflow.support  # noqa: F401 (it keeps Snakemake from any SLURM)

from marco_paper._snakemake import _scheduler
from marco_paper.errors import StudyError

NO_ACCOUNTING = "echo 'Slurm accounting storage is disabled' >&2; exit 1"
WORKING = {
    "sinfo": r"printf 'main|(null)\nbig|gpu:a100-80gb:4(S:0-1),shard:8\nold|gpu:2(S:0)\n'",
    "sacct": "",
    "squeue": "",
    "sacctmgr": "echo mine",
    "scontrol": "echo 'MinJobAge = 300 sec'",
}


class Resources(dict):
    __getattr__ = dict.__getitem__


@pytest.fixture
def check(tmp_path, monkeypatch):
    importlib.import_module("snakemake_executor_plugin_slurm")  # that needs the real PATH
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(_scheduler, "_watch_status", lambda settings: None)

    def run(resources=(), no_account=False, **commands):
        for name, body in (WORKING | commands).items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        job = SimpleNamespace(is_local=False, resources=Resources(resources))
        settings = SimpleNamespace(
            status_command="sacct", init_seconds_before_status_checks=150, no_account=no_account
        )
        dag = SimpleNamespace(needrun_jobs=lambda: [job])
        _scheduler.check(SimpleNamespace(executor_settings=settings, dag=dag))
        return settings

    return run


@pytest.mark.parametrize(
    "resources",
    [
        {"slurm_partition": "main,old", "slurm_account": "mine"},
        {"uses_gpu": 1, "gpu_type": "A100-80GB"},
        {"uses_gpu": 1, "slurm_partition": "old"},
        {"slurm_partition": "elsewhere", "clusters": "another"},
    ],
)
def test_what_the_cluster_has_passes(check, resources):
    assert check(resources).status_command == "sacct"


@pytest.mark.parametrize(
    ("resources", "message"),
    [
        ({"slurm_partition": "mian"}, "no partition 'mian'.* big, main, old"),
        ({"uses_gpu": 1, "gpu_type": "a100"}, "type a100.* a100-80gb in big, untyped in old"),
        ({"uses_gpu": 1, "slurm_partition": "main"}, "the partition main has none.*device=cpu"),
        ({"slurm_account": "theirs"}, "`slurm_account` 'theirs' cannot be used"),
    ],
)
def test_what_it_lacks_is_refused_with_what_it_has(check, resources, message):
    with pytest.raises(StudyError, match=message):
        check(resources)


def test_an_account_and_no_account_are_refused_together(check):
    with pytest.raises(StudyError, match="contradicts"):
        check({"slurm_account": "mine"}, no_account=True)


def test_squeue_takes_over_from_a_failing_sacct_and_the_plugin_stays_with_it(check, capsys):
    settings = check(sacct=NO_ACCOUNTING)
    assert (settings.status_command, settings.init_seconds_before_status_checks) == ("squeue", 100)
    assert "accounting storage is disabled" in capsys.readouterr().err


@pytest.mark.parametrize("broken", [{"squeue": "exit 1"}, {"scontrol": "echo 'MinJobAge = 10'"}])
def test_a_run_that_could_not_follow_its_jobs_does_not_start(check, broken):
    with pytest.raises(StudyError, match="could not learn when a job ends"):
        check(sacct=NO_ACCOUNTING, **broken)
