"""What every script of the workflow does before and after its own work."""

import gc
import os
import platform
import resource
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from marco_paper import devices
from marco_paper.errors import StudyError
from marco_paper.job import _lock, _workers
from marco_paper.recipes import _provenance, _recipes

COMPILATION_CACHE = ".compiled"
_QUICK_COMPILATION = "--xla_backend_optimization_level=1"


@contextmanager
def job(
    snakemake: Any,
    *,
    share_process: bool = False,
    share_compilation: bool = False,
    quick_compilation: bool = False,
) -> Iterator[None]:
    """Run a block as a job: logged, held to its device, and recorded with its recipe.

    Import JAX, or anything that imports it, inside the block and not before.

    Args:
        snakemake: The object that Snakemake gives a script.
        share_process: Run in a process that other local jobs use before and after, with what
            they imported, cached and compiled. The block must leave no global setting changed.
        share_compilation: Reuse programs that other jobs on this machine have compiled. Leave
            this and `share_process` off where the compilation time is reported.
        quick_compilation: Optimise programs less, for a job that compiles for longer than it
            runs. Leave it off where any time is reported.
    """
    outdir, log = Path(snakemake.config["outdir"]), Path(snakemake.log[0])
    began, clock, cpu_clock = datetime.now(UTC), time.perf_counter(), sum(os.times()[:4])
    terminal = os.fdopen(os.dup(2), "w", errors="backslashreplace")
    gpu = bool(snakemake.resources.get("gpu") or snakemake.resources.get("uses_gpu"))
    try:
        if not _workers.is_worker():
            _lock.hold_job(outdir)
            devices.keep_to_cpus(snakemake.threads)
            _cache_programs(outdir, shared=share_process or share_compilation)
            if quick_compilation:
                os.environ["XLA_FLAGS"] = f"{_QUICK_COMPILATION} {os.environ.get('XLA_FLAGS', '')}"
            if share_process and not gpu:
                # A worker that imported code which has since been edited is of another kind.
                kind = (snakemake.threads, quick_compilation, _provenance.source_digest())
                if (code := _workers.hand_over(kind, terminal)) is not None:
                    sys.exit(code)
        _send_output_to(log)
        _reset_peak_memory()
        gc.set_threshold(100_000)  # importing and tracing make many objects, and little garbage
        devices.keep_freed_memory()
        devices.keep_to_device(gpu)
        made_from: dict[str, Any] = {"software": _provenance.software()}
        if script := _recipes.script_of(snakemake.rule):
            given = (snakemake.params, snakemake.input, snakemake.config)
            made_from["recipe"] = _recipes.recipe(script, *given)
        yield
        record = {
            "format_version": _recipes.FORMAT_VERSION,
            "rule": snakemake.rule,
            "outputs": [os.path.relpath(output, outdir) for output in snakemake.output],
            "device": devices.describe_device(),
            "host": platform.node(),
            "slurm_job": os.environ.get("SLURM_JOB_ID"),
            "process": os.getpid(),
            "began": began.isoformat(timespec="seconds"),
            "seconds": round(time.perf_counter() - clock, 2),
            "cpu_seconds": round(sum(os.times()[:4]) - cpu_clock, 2),
            "peak_memory_mb": _peak_memory_mb(),
            "digests": _recipes.digests(snakemake.output, outdir),
            **made_from,
        }
        _recipes.replace_record(log.with_suffix(_recipes.RECORD_SUFFIX), record, outdir)
    except Exception as error:
        explained = isinstance(error, StudyError)
        message = f"Error: {error}" if explained else traceback.format_exc()
        print(f"{snakemake.rule} failed. {message}", file=terminal, flush=True)
        if explained:
            _lock.give_up(outdir, snakemake.rule)
        with log.open("a") as file:  # last, since the log's disk may be the one that is full
            print(message, file=file)
        sys.exit(1)
    finally:
        terminal.close()


def _send_output_to(log: Path) -> None:
    """Redirect the descriptors themselves, so that XLA's own messages are kept too."""
    log.write_bytes(b"")
    with log.open("a") as file:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
            os.dup2(file.fileno(), stream.fileno())


def _cache_programs(outdir: Path, shared: bool) -> None:
    # A folder per machine, since a program is compiled for one kind of CPU. JAX compiles afresh
    # when it meets an entry that is half written. A job that shares nothing still reuses its own.
    folder = outdir / COMPILATION_CACHE / platform.node() / ("all" if shared else str(os.getpid()))
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


def _reset_peak_memory() -> None:
    """Forget the peak of a worker's earlier jobs, where the kernel can."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def _peak_memory_mb() -> int:
    usage = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = max(item.ru_maxrss for item in usage) * unit
    if _workers.is_worker():
        with suppress(OSError, IndexError):
            peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return round(peak / 1e6)
