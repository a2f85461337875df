"""What every script of the workflow does before and after its own work."""

import gc
import os
import platform
import resource
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from marco_paper import devices, lock, provenance
from marco_paper.errors import StudyError
from marco_paper.files import write_json

COMPILATION_CACHE = ".compiled"
_QUICK_COMPILATION = "--xla_backend_optimization_level=1"


@contextmanager
def job(
    snakemake: Any, *, share_compilation: bool = False, quick_compilation: bool = False
) -> Iterator[None]:
    """Run a block as a job: logged, held to its device, and recorded for provenance.json.

    Import JAX, or anything that imports it, inside the block and not before.

    Args:
        snakemake: The object that Snakemake gives a script.
        share_compilation: Reuse programs that other jobs on this machine have compiled. Leave
            it off where the compilation time is reported.
        quick_compilation: Optimise programs less, for a job that compiles for longer than it
            runs. Leave it off where any time is reported.
    """
    outdir, log = Path(snakemake.config["outdir"]), Path(snakemake.log[0])
    began, clock = datetime.now(UTC), time.perf_counter()
    terminal = os.fdopen(os.dup(2), "w", errors="backslashreplace")
    try:
        lock.hold_job(outdir)
        _send_output_to(log)
        devices.keep_to_cpus(snakemake.threads)
        gc.set_threshold(100_000)  # importing and tracing make many objects, and little garbage
        if share_compilation:
            _share_compilation(outdir)
        if quick_compilation:
            os.environ["XLA_FLAGS"] = f"{_QUICK_COMPILATION} {os.environ.get('XLA_FLAGS', '')}"
        devices.keep_to_device(gpu=bool(snakemake.resources.get("gpu")))
        software = provenance.software()
        yield
        record = {
            "rule": snakemake.rule,
            "outputs": [os.path.relpath(output, outdir) for output in snakemake.output],
            "device": devices.describe_device(),
            "host": platform.node(),
            "slurm_job": os.environ.get("SLURM_JOB_ID"),
            "began": began.isoformat(timespec="seconds"),
            "seconds": round(time.perf_counter() - clock, 2),
            "cpu_seconds": round(sum(os.times()[:4]), 2),
            "peak_memory_mb": _peak_memory_mb(),
            "software": software,
        }
        write_json(log.with_suffix(provenance.RECORD_SUFFIX), record)
    except Exception as error:
        explained = isinstance(error, StudyError)
        message = f"Error: {error}" if explained else traceback.format_exc()
        print(f"{snakemake.rule} failed. {message}", file=terminal, flush=True)
        print(message, file=sys.stderr)  # last, since the log's disk may be the one that is full
        sys.exit(1)


def _send_output_to(log: Path) -> None:
    """Redirect the descriptors themselves, so that XLA's own messages are kept too."""
    with log.open("w") as file:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
            os.dup2(file.fileno(), stream.fileno())


def _share_compilation(outdir: Path) -> None:
    # A folder per machine, since a program is compiled for one kind of CPU. JAX compiles afresh
    # when it meets an entry that is half written.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(outdir / COMPILATION_CACHE / platform.node())
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


def _peak_memory_mb() -> int:
    usage = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    unit = 1 if sys.platform == "darwin" else 1024
    return round(max(item.ru_maxrss for item in usage) * unit / 1e6)
