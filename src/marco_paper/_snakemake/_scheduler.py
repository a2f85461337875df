"""Asking SLURM, before anything is submitted, whether the run can work."""

import re
import shlex
import subprocess
import sys
import threading
import time
from typing import Any

from snakemake.logging import logger
from snakemake_interface_common.exceptions import WorkflowError

from marco_paper.errors import StudyError

_PATIENCE = 30  # seconds for a command to answer
_LONGEST_POLL = 180  # seconds that the plugin may leave between two looks at the queue
_WATCH_SECONDS = 120


def check(workflow: Any) -> None:
    settings = workflow.executor_settings
    if not hasattr(settings, "status_command"):  # another kind of cluster
        return
    jobs = [job.resources for job in workflow.dag.needrun_jobs() if not job.is_local]
    if not jobs:
        return
    if not any(job.get(key) for job in jobs for key in ("cluster", "clusters", "slurm_cluster")):
        _check_partitions(jobs)
    _check_accounts(workflow, {str(job.slurm_account) for job in jobs if job.get("slurm_account")})
    _check_status(settings)
    threading.Thread(target=_watch_status, args=[settings], daemon=True).start()


def _ask(command: str) -> tuple[bool, str]:
    """Whether it worked, and its answer or its complaint."""
    try:
        done = subprocess.run(
            shlex.split(command), capture_output=True, text=True, timeout=_PATIENCE
        )
    except subprocess.TimeoutExpired:
        return False, f"no answer in {_PATIENCE} seconds"
    except OSError as error:
        return False, str(error.strerror)
    if done.returncode:
        return False, " ".join((done.stderr or done.stdout).split())
    return True, done.stdout


def _check_partitions(jobs: list[Any]) -> None:
    worked, answer = _ask("sinfo --all --noheader --format=%R|%G")
    rows = [line.split("|", 1) for line in answer.splitlines() if "|" in line]
    if not worked or not rows:  # sbatch will have its say
        return
    partitions = sorted({name for name, _ in rows})
    for job in jobs:
        gpu = job.get("uses_gpu") or job.get("gpu")
        named = [name for name in str(job.get("slurm_partition", "")).split(",") if name]
        if unknown := [name for name in named if name not in partitions]:
            keys = "`gpu_partition` or `slurm_partition`" if gpu else "`slurm_partition`"
            raise StudyError(
                f"This cluster has no partition {unknown[0]!r}. Set {keys} in the profile to one "
                f"of {', '.join(partitions)}."
            )
        if gpu:
            _check_gpus(rows, named, str(job.get("gpu_type", "")).lower())


def _check_gpus(rows: list[list[str]], named: list[str], wanted: str) -> None:
    """Without a partition any will do, since many sites route a GPU job themselves."""
    offers = {
        (partition, kind.lower())
        for partition, gres in rows
        for kind in re.findall(r"(?:^|,)gpu(?::([^:,(]+)(?=:))?", gres)
    }
    if any((not named or name in named) and wanted in ("", kind) for name, kind in offers):
        return
    where = f"the partition {','.join(named)}" if named else "this cluster"
    listed = ", ".join(f"{kind or 'untyped'} in {name}" for name, kind in sorted(offers))
    cure = f"Set `gpu_type` and `gpu_partition` to one of: {listed}. Or run" if offers else "Run"
    raise StudyError(
        f"The samplers ask for a GPU{f' of type {wanted}' if wanted else ''}, and {where} has "
        f"none. {cure} on CPUs with `--config device=cpu`."
    )


def _check_accounts(workflow: Any, accounts: set[str]) -> None:
    from snakemake_executor_plugin_slurm.accounts import validate_account

    if workflow.executor_settings.no_account:
        if accounts:
            raise StudyError("`slurm-no-account` contradicts `slurm_account`. Remove one of them.")
        # The plugin accepts the option, and then guesses an account all the same.
        workflow.scheduler._executor._fallback_account_arg = ""
    for account in re.findall(r"[^,\s]+", " ".join(sorted(accounts))):
        try:
            validate_account(account, logger)
        except (WorkflowError, OSError) as error:
            raise StudyError(
                f"`slurm_account` {account!r} cannot be used. Correct it, or remove it if this "
                f"cluster keeps no accounts. {error}"
            ) from error


def _check_status(settings: Any) -> None:
    """The plugin says nothing when it cannot learn a job's state, and waits for ever."""
    from snakemake_executor_plugin_slurm import job_status_query as query

    worked, complaint = _ask(query.query_job_status_sacct("marco"))
    if worked:
        return
    memory = query.get_min_job_age() or 0
    if memory <= _LONGEST_POLL or not _ask(query.query_job_status_squeue("marco"))[0]:
        raise StudyError(
            f"Snakemake could not learn when a job ends: sacct fails ({complaint}), and squeue "
            f"fails too or soon forgets a job (MinJobAge is {memory}, and must be over "
            f"{_LONGEST_POLL}). Tell the cluster's administrators, or run without the profile "
            "inside one allocation: `srun --cpus-per-task 8 snakemake --cores 8`."
        )
    # With a longer interval the plugin would go back to sacct.
    interval = settings.init_seconds_before_status_checks
    settings.init_seconds_before_status_checks = min(interval, memory // 3)
    if settings.status_command != "squeue":
        settings.status_command = "squeue"
        print(f"sacct fails ({complaint}), so squeue will follow the jobs.", file=sys.stderr)


def _watch_status(settings: Any) -> None:
    while True:
        time.sleep(_WATCH_SECONDS)
        if settings.status_command != "squeue":
            try:
                _check_status(settings)
            except StudyError as error:
                print(f"Warning: {error}", file=sys.stderr)
