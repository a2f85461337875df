"""One run at a time in an output folder.

Snakemake's own lock is a file that outlives `kill -9`. These are kernel locks, which end with
the process that holds them, so there is never anything to unlock.
"""

import fcntl
import os
import platform
import shutil
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO

from marco_paper.errors import StudyError
from marco_paper.files import PathLike

_RUN = "MARCO_RUN"  # tells a cluster job which run submitted it
_GIVEN_UP = ".locks/failed"  # holds an empty file for each rule that must not be tried again
_held: list[IO[str]] = []  # open until the process ends


def hold_run(outdir: PathLike) -> None:
    """Take the folder for this run, once the jobs that outlived an earlier one have ended."""
    run = _open(outdir, "run")
    if not _lock(run, fcntl.LOCK_EX | fcntl.LOCK_NB):
        raise StudyError(
            f"Another run is building {outdir} ({_owner(outdir)}). Wait for it or stop it, or "
            "build elsewhere with `--config outdir=DIR`."
        )
    _held.append(run)
    os.environ[_RUN] = f"process {os.getpid()} on {platform.node()}, run {uuid.uuid4().hex[:8]}"
    run.truncate(0)
    run.write(os.environ[_RUN])
    run.flush()
    os.fsync(run.fileno())
    with _open(outdir, "jobs") as jobs:
        if not _lock(jobs, fcntl.LOCK_EX | fcntl.LOCK_NB):
            print(f"Waiting for an earlier run's jobs in {outdir} to end.", file=sys.stderr)
            _lock(jobs, fcntl.LOCK_EX)
    shutil.rmtree(Path(outdir, _GIVEN_UP), ignore_errors=True)


def hold_job(outdir: PathLike) -> None:
    """Keep the next run waiting until this process ends. Fail if that run has begun."""
    jobs = _open(outdir, "jobs")
    _lock(jobs, fcntl.LOCK_SH)
    _held.append(jobs)
    if _RUN in os.environ and os.environ[_RUN] != _owner(outdir):
        raise StudyError(f"A later run has taken over {outdir}, so this job is not needed.")


def give_up(outdir: PathLike, rule: str) -> None:
    """Tell the run, from a job on any machine, that only the user can mend this rule's failure."""
    with suppress(OSError):
        Path(outdir, _GIVEN_UP).mkdir(parents=True, exist_ok=True)
        Path(outdir, _GIVEN_UP, rule).touch()


def given_up(outdir: PathLike) -> list[str]:
    return [note.name for note in Path(outdir, _GIVEN_UP).glob("*")]


def _open(outdir: PathLike, name: str) -> IO[str]:
    path = Path(outdir, ".locks", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.open("a+")


def _owner(outdir: PathLike) -> str:
    with _open(outdir, "run") as run:
        run.seek(0)
        return run.read()


def _lock(file: IO[str], operation: int) -> bool:
    try:
        fcntl.flock(file, operation)
    except BlockingIOError:
        return False
    except OSError as error:  # such as Lustre mounted without `flock`
        print(
            f"Cannot lock {file.name} ({error.strerror}), so a second run in this folder would "
            "go unnoticed.",
            file=sys.stderr,
        )
    return True
