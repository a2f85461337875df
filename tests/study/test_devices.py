"""A job keeps to the CPUs that it was given."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from marco_paper.cluster import check_paths, two_at_a_time
from marco_paper.errors import StudyError


@pytest.mark.skipif(len(getattr(os, "sched_getaffinity", lambda _: [])(0)) < 2, reason="one CPU")
def test_jobs_side_by_side_get_cpus_of_their_own(tmp_path):
    code = (
        "import os, sys; from marco_paper import devices; devices.keep_to_cpus(1); "
        "print(*os.sched_getaffinity(0), flush=True); sys.stdin.read()"
    )

    def start():
        env, pipe = os.environ | {"TMPDIR": str(tmp_path)}, subprocess.PIPE
        return subprocess.Popen([sys.executable, "-c", code], env=env, stdin=pipe, stdout=pipe)

    with start() as one, start() as two:
        cpus = [job.stdout.readline().split() for job in (one, two)]
    assert [len(held) for held in cpus] == [1, 1]
    assert cpus[0] != cpus[1]


@pytest.mark.parametrize(
    ("cores", "cluster", "disk_bytes", "threads"),
    [(1, False, 0, 1), (8, False, 0, 4), (64, False, 0, 8), (8, True, 0, 8), (8, False, 1e20, 8)],
)
def test_a_wide_job_leaves_half_a_machine_if_the_disk_has_room(cores, cluster, disk_bytes, threads):
    workflow = SimpleNamespace(dryrun=False, non_local_exec=cluster, remote_exec=False)
    workflow.resource_settings = SimpleNamespace(cores=cores)
    assert two_at_a_time(workflow, "not/yet/there", disk_bytes)(8)(None) == threads


@pytest.mark.parametrize("path", ["/a\\b", "/it's $HOME", "/50%j"])
def test_a_path_that_would_change_on_its_way_to_a_cluster_job_is_refused(path):
    check_paths("/l'étude 5% & #1", "50%j", "/$HOME")
    with pytest.raises(StudyError, match="SLURM jobs cannot be given the path"):
        check_paths(path)
