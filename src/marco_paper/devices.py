"""Holding a job to the CPUs and the GPU that it was given."""

import ctypes
import fcntl
import logging
import os
import pkgutil
import platform
import re
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from marco_paper.errors import StudyError

_MALLOC_SETTINGS = {-1: 2**27, -2: 2**24, -3: 2**25}  # M_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD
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


def own_cpus() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def move_to_cpus(cpus: list[int]) -> None:
    """Pin all the threads that this process has started."""
    for task in Path("/proc/self/task").glob("*") if cpus else ():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(int(task.name), cpus)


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


def keep_freed_memory() -> None:
    """Stop glibc from handing back work arrays, whose pages the kernel would clear at each use."""
    if platform.system() == "Linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        for parameter, size in _MALLOC_SETTINGS.items():
            tune(parameter, size)


def keep_to_device(gpu: bool) -> None:
    """Make JAX compute on a GPU, or fail; or else keep it off every GPU."""
    if not gpu:
        os.environ["JAX_PLATFORMS"] = "cpu"
        return
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if (reason := _why_no_gpu()) is None:
        return
    plugins = find_spec("jax_plugins")
    names = pkgutil.iter_modules(plugins.submodule_search_locations) if plugins else ()
    if any("cuda" in module.name for module in names):
        cure = "JAX's CUDA plugin is installed, so look to the node's driver and CUDA libraries"
    else:
        cure = (
            "Install the `cuda` extra, `pip install 'marco-mcmc[cuda]'` or `make setup EXTRAS=cuda`"
        )
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "unset")
    raise StudyError(
        f"This job was asked to use a GPU (CUDA_VISIBLE_DEVICES={visible}), but {reason}\n"
        f"{cure}, or run on CPUs with `--config device=cpu`."
    )


def _why_no_gpu() -> str | None:
    """In JAX's own words. It only logs a plugin's failure, and goes on without the plugin."""
    import jax

    said: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        cause = f": {record.exc_info[1]}" if record.exc_info else ""
        said.append(record.getMessage() + cause)
        return True

    handler = logging.StreamHandler()
    handler.setLevel(logging.WARNING)
    handler.addFilter(note)
    logging.getLogger("jax").addHandler(handler)
    found = "JAX cannot start."
    try:
        if jax.default_backend() == "gpu":
            return None
        found = f"JAX finds only {jax.default_backend()}."
        jax.devices("cuda")  # raises what its start raised
    except (RuntimeError, AssertionError) as error:
        said.append(str(error))
    finally:
        logging.getLogger("jax").removeHandler(handler)
    return "\n  ".join([f"{found} It says:", *filter(None, said)])


def describe_device() -> str:
    """What this job computes on. Timings are comparable only where this text is the same."""
    if os.environ.get("JAX_PLATFORMS") != "cpu":
        import jax

        if jax.default_backend() == "gpu":
            return _plain(f"GPU {jax.devices()[0].device_kind}")
    count = len(own_cpus()) or os.cpu_count()
    return _plain(f"{count} CPU {'core' if count == 1 else 'cores'} of {_cpu_name()}")


def _cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"^model name\s*:(.+)", info.read_text() if info.exists() else "", re.M)
    return name[1] if name else platform.machine()


def _plain(name: str) -> str:
    """`name` without the characters that would split a CSV cell or upset TeX as it reads one."""
    return " ".join(re.sub(r"\((R|TM)\)|[^A-Za-z0-9.-]", " ", name).split())
