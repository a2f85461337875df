"""Holding a job to the CPUs and the GPU that it was given."""

import fcntl
import os
import platform
import re
import tempfile
from pathlib import Path
from typing import IO

from marco_paper.errors import StudyError

_claims: list[IO[str]] = []  # open until the process ends


def keep_to_cpus(count: int) -> None:
    """Pin this process to `count` of its CPUs, where possible those that no other job holds.

    JAX sizes its thread pool by the affinity, so call this before JAX starts.
    """
    if not hasattr(os, "sched_setaffinity"):
        return
    allowed = sorted(os.sched_getaffinity(0))
    chosen: list[int] = []
    for cpu in allowed:
        if len(chosen) < count and _claim(cpu):
            chosen.append(cpu)
    held = [cpu for cpu in allowed if cpu not in chosen]
    turn = os.getpid() % max(len(held), 1)  # too few are free: spread the sharing out
    os.sched_setaffinity(0, [*chosen, *held[turn:], *held[:turn]][:count])


def _claim(cpu: int) -> bool:
    path = Path(tempfile.gettempdir(), f"marco-cpus-{os.getuid()}", f"{platform.node()}-{cpu}")
    try:
        path.parent.mkdir(exist_ok=True, mode=0o700)
        file = path.open("a")
    except OSError:
        return False
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        file.close()
        return False
    _claims.append(file)
    return True


def keep_to_device(gpu: bool) -> None:
    """Make JAX compute on a GPU, or fail; or else keep it off every GPU."""
    if not gpu:
        os.environ["JAX_PLATFORMS"] = "cpu"
        return
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    try:
        found = jax.default_backend()
    except RuntimeError as error:
        found = f"an error: {error}"
    if found != "gpu":
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", "unset")
        raise StudyError(
            f"This job was asked to use a GPU, but JAX finds only {found} "
            f"(CUDA_VISIBLE_DEVICES={visible}). Install the `cuda` extra, "
            "`pip install 'marco-mcmc[cuda]'` or `make setup EXTRAS=cuda`, or run on CPUs with "
            "`--config device=cpu`."
        )


def describe_device() -> str:
    """What this job computes on. Timings are comparable only where this text is the same."""
    if os.environ.get("JAX_PLATFORMS") != "cpu":
        import jax

        if jax.default_backend() == "gpu":
            return _plain(f"GPU {jax.devices()[0].device_kind}")
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _plain(f"{count} CPU {'core' if count == 1 else 'cores'} of {_cpu_name()}")


def _cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"^model name\s*:(.+)", info.read_text() if info.exists() else "", re.M)
    return name[1] if name else platform.machine()


def _plain(name: str) -> str:
    """`name` without the characters that would split a CSV cell or upset TeX as it reads one."""
    return " ".join(re.sub(r"\((R|TM)\)|[^A-Za-z0-9.-]", " ", name).split())
