"""A job keeps to the CPUs that it was given, and its record says so."""

import os
import subprocess
import sys
from importlib import metadata

import pytest
from pipeline.support import configured

from marco_paper.cluster import check_paths
from marco_paper.errors import StudyError
from marco_paper.files import read_json, write_json
from marco_paper.provenance import software, write_provenance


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


def test_provenance_lists_the_jobs_behind_the_files_that_are_there(tmp_path):
    for name, code in {"fresh": software(), "old": {"commit": "abc"}, "gone": software()}.items():
        record = {"outputs": [name], "device": f"{name} device", "software": code}
        write_json(tmp_path / f"logs/stage/{name}.job.json", record)
    (tmp_path / "fresh").touch()
    (tmp_path / "old").touch()

    write_provenance(tmp_path / "provenance.json", configured(deblurring={"seed": 7}))

    found = read_json(tmp_path / "provenance.json")
    assert found["jobs"] == {
        "stage/fresh": {"outputs": ["fresh"], "device": "fresh device"},
        "stage/old": {"outputs": ["old"], "device": "old device", "software": {"commit": "abc"}},
    }
    assert found["seeds"]["deblurring.seed"] == found["config"]["deblurring"]["seed"] == 7
    assert found["seeds"]["funnel.scaling.seeds"] == [0, 1, 2, 3, 4]
    assert found["packages"]["jax"] == metadata.version("jax")


@pytest.mark.parametrize("path", ["/a\\b", "/it's $HOME", "/50%j"])
def test_a_path_that_would_change_on_its_way_to_a_cluster_job_is_refused(path):
    check_paths("/l'étude 5% & #1", "50%j", "/$HOME")
    with pytest.raises(StudyError, match="SLURM jobs cannot be given the path"):
        check_paths(path)
