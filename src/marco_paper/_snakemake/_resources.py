"""A rule's threads, memory, time and GPU, here or on a cluster."""

import math
import os
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from marco_paper import costs
from marco_paper._snakemake import _site_settings
from marco_paper.errors import StudyError, without_traceback

_MEMORY_MARGIN = 1.5
_TIME_MARGIN = 4  # a cluster's cores and file systems can be far slower than those measured
_START_SECONDS = 240  # to start Snakemake and Python from a cold network file system
_SNAKEMAKE_MB = 300  # two Snakemake processes wait beside the script in a cluster job
_CUDA_MB = 4000  # of the host's memory, for the driver and the libraries that JAX loads
_SECONDS_PER_THREAD = 8
_MOST_THREADS = 8
_PLACEMENT = ("uses_gpu", "gpu", "gpu_model", "gres", "slurm_extra", "slurm_partition", "tasks")


@dataclass(frozen=True)
class Site:
    """Where the workflow runs. The executor is known only after the rules have been read."""

    workflow: Any
    device: str

    def __post_init__(self) -> None:
        if self._gres_by_environment():
            os.environ["SBATCH_GRES"] = self._gres()
            self.workflow.resource_settings._parsed_default_resources["gres"] = "none"

    @cached_property
    def _settings(self) -> dict[str, str]:
        with without_traceback():
            return _site_settings.read(self.workflow)

    def needs(self, *, mem_mb: float, seconds: float, sampling: bool = False) -> dict[str, Any]:
        """A rule's resources, from its measured peak memory and its time on one core.

        The site's default memory and time are the least that it asks for. Each retry doubles
        them. A rule that is `sampling` gets the GPU, if any.
        """

        def memory(wildcards: Any, attempt: int) -> int:
            for_gpu = _CUDA_MB + _MEMORY_MARGIN * costs.GPU_PROGRAM_MB
            estimate = _MEMORY_MARGIN * mem_mb + _SNAKEMAKE_MB
            estimate += for_gpu if sampling and self._uses_gpu() else 0
            return self._at_least("mem_mb", estimate) * 2 ** (attempt - 1)

        def minutes(wildcards: Any, attempt: int) -> int:
            estimate = (_TIME_MARGIN * seconds + _START_SECONDS) / 60
            return self._at_least("runtime", estimate) * 2 ** (attempt - 1)

        def resource(name: str) -> Any:
            return lambda wildcards: self._placement().get(name)

        placement = {name: resource(name) for name in _PLACEMENT} if sampling else {}
        return {"mem_mb": memory, "runtime": minutes, **placement}

    def _at_least(self, name: str, estimate: float) -> int:
        default = self._settings.get(name, "")
        return max(math.ceil(estimate), int(default) if default.isdecimal() else 0)

    def _placement(self) -> dict[str, Any]:
        """Where a sampling job goes, and how it asks for its GPU."""
        site = self._settings
        if not self._uses_gpu():
            kept = {name: site.get(name) for name in ("slurm_partition", "slurm_extra", "gres")}
            return kept | {"gres": "none"} if self._gres_by_environment() else kept
        kind, extra = site.get("gpu_type"), site.get("slurm_extra")
        # No `tasks`, which the plugin would send as --ntasks-per-gpu.
        asked = {
            "uses_gpu": 1,
            "slurm_partition": site.get("gpu_partition") or site.get("slurm_partition"),
            "slurm_extra": extra,
            "gres": site.get("gres"),
        }
        if not _on_cluster(self.workflow):
            return asked | {"gpu": 1}
        if self._by_gres():
            return asked | {"gres": None if self._gres_by_environment() else self._gres()}
        if self._plugin_takes_type():
            return asked | {"gpu": 1, "gpu_model": kind}
        return asked | {"slurm_extra": f"{extra or ''} --gpus-per-node={kind}:1".strip()}

    def _uses_gpu(self) -> bool:
        return self.device == "gpu" or (self.device == "auto" and _on_cluster(self.workflow))

    def _by_gres(self) -> bool:
        return self._settings.get("gpu_request", "").lower() == "gres"

    def _gres(self) -> str:
        return ":".join(filter(None, ["gpu", self._settings.get("gpu_type"), "1"]))

    def _plugin_takes_type(self) -> bool:
        return bool(re.fullmatch(r"[\w.]*", self._settings.get("gpu_type", "")))

    def _gres_by_environment(self) -> bool:
        """The plugin takes no hyphen in a type. sbatch also reads its --gres from a variable.

        That reaches every job, so the others say --gres=none.
        """
        return self._by_gres() and not self._plugin_takes_type() and self.device != "cpu"


def threads_for(seconds: float) -> int:
    """The threads worth giving to work that takes `seconds` on one core."""
    return max(1, min(_MOST_THREADS, int(seconds / _SECONDS_PER_THREAD)))


def two_at_a_time(workflow: Any, outdir: str, disk_bytes: int) -> Callable[[int], Any]:
    """Makes a rule's `threads` leave half a machine to another job, if `disk_bytes` are free.

    A job imports, compiles and reads on one core, so two narrow jobs end sooner than two wide ones.
    """
    place = next(path for path in (Path(outdir), *Path(outdir).parents) if path.exists())
    has_room = shutil.disk_usage(place).free > disk_bytes

    def threads(most: int, wildcards: Any) -> int:
        cores = workflow.resource_settings.cores
        halved = has_room and isinstance(cores, int) and not _on_cluster(workflow)
        return min(most, max(1, cores // 2)) if halved else most

    return lambda most: partial(threads, most)


def few_workers(workflow: Any, name: str) -> dict[str, Any]:
    """A resource that holds a rule's local jobs to half the cores, beside other rules' jobs.

    Fewer workers then trace and compile for them. Give the rule a high priority.
    """
    cores = workflow.resource_settings.cores
    workflow.register_resource(name, max(1, cores // 2) if isinstance(cores, int) else 1)
    return {name: lambda wildcards: 0 if _on_cluster(workflow) else 1}


def at_most(workflow: Any, name: str, count: int, counts: Callable[[Any], bool]) -> dict[str, Any]:
    """A resource that lets `count` jobs run at a time, of those whose wildcards `counts` picks.

    It holds on a cluster too, and `--resources NAME=N` sets another number.
    """
    if name not in workflow.resource_settings.resources:
        workflow.register_resource(name, count)
    return {name: lambda wildcards: int(counts(wildcards))}


def _on_cluster(workflow: Any) -> bool:
    planned = workflow.dryrun and workflow.resource_settings.nodes is not None
    return bool(workflow.non_local_exec or workflow.remote_exec or planned)


def check_paths(workdir: str, *others: str) -> None:
    """Refuse the few paths that would not reach a cluster job as they are.

    Snakemake quotes them as Python does and not as a shell does, and sbatch reads %j and the like
    in the path of a job's log, which is under `workdir`.
    """
    for path in (workdir, *others):
        misquoted = "\\" in path or ("'" in path and re.search('[$`"]', path))
        if misquoted or (path == workdir and re.search(r"%\d*[%AabJjNnstux]", path)):
            raise StudyError(
                f"SLURM jobs cannot be given the path {path}. Use one without a backslash, "
                'without a % before a letter, and without an apostrophe beside $, ` or ".'
            )
