"""What a rule asks of the scheduler."""

import math
import re
from dataclasses import dataclass
from typing import Any

from marco_paper.errors import StudyError

_MEMORY_MARGIN = 1.5
_TIME_MARGIN = 4  # a cluster's cores and file systems can be far slower than those measured
_START_SECONDS = 240  # to start Snakemake and Python from a cold network file system
_SNAKEMAKE_MB = 300  # two Snakemake processes wait beside the script in a cluster job
_SECONDS_PER_THREAD = 8
_MOST_THREADS = 8


@dataclass(frozen=True)
class Site:
    """Where the workflow runs. The executor is known only after the rules have been read."""

    workflow: Any
    device: str

    def needs(self, *, mem_mb: float, seconds: float, sampling: bool = False) -> dict[str, Any]:
        """A rule's resources, from its measured peak memory and its time on one core.

        Each retry doubles memory and time. A rule that is `sampling` gets the GPU, if any.
        """
        memory = math.ceil(_MEMORY_MARGIN * mem_mb + _SNAKEMAKE_MB)
        minutes = math.ceil((_TIME_MARGIN * seconds + _START_SECONDS) / 60)
        resources = {
            "mem_mb": lambda wildcards, attempt: memory * 2 ** (attempt - 1),
            "runtime": lambda wildcards, attempt: minutes * 2 ** (attempt - 1),
        }
        if not sampling:
            return resources
        # The plugin gives a GPU to every job that has a `gpu_model`, so that cannot be a default.
        return resources | {
            "gpu": lambda wildcards: 1 if self._uses_gpu() else None,
            "gpu_model": lambda wildcards: self._if_gpu("gpu_type"),
            "slurm_partition": lambda wildcards: (
                self._if_gpu("gpu_partition") or self._default("slurm_partition")
            ),
        }

    def _uses_gpu(self) -> bool:
        workflow = self.workflow
        planned = workflow.dryrun and workflow.resource_settings.nodes is not None
        on_cluster = workflow.non_local_exec or workflow.remote_exec or planned
        return self.device == "gpu" or (self.device == "auto" and on_cluster)

    def _if_gpu(self, name: str) -> str | None:
        return self._default(name) if self._uses_gpu() else None

    def _default(self, name: str) -> str | None:
        """A setting under the profile's `default-resources`."""
        defaults = self.workflow.resource_settings.default_resources or {}
        return str(defaults[name].raw).strip("'\"") if name in defaults else None


def threads_for(seconds: float) -> int:
    """The threads worth giving to work that takes `seconds` on one core."""
    return max(1, min(_MOST_THREADS, int(seconds / _SECONDS_PER_THREAD)))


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
