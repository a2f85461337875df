"""A job that fails says why, and is tried again only if that could help."""

import os

import pytest
from workflow.support import SMOKE, snakemake
from workflow.toy import toy

pytestmark = pytest.mark.slow

RUN = f"{SMOKE}/runs/toy_0.json"
FAILS_TWICE = """
    import os, pathlib
    tries = pathlib.Path("tries")
    with tries.open("a") as file:
        file.write("x")
    if tries.read_text() == "x":
        os.kill(os.getpid(), 9)
    return 1 // (len(tries.read_text()) - 2)
"""


def test_a_killed_worker_and_a_crash_are_reported_and_tried_again(tmp_path):
    folder = toy(tmp_path, model=FAILS_TWICE)
    output = snakemake(folder, "--cores", "1", "--retries", "2", target=RUN)
    assert "was killed, perhaps for want of memory" in output
    assert "ZeroDivisionError" in output
    assert (folder / RUN).read_text() == "1\n"


def test_broken_cuda_is_explained_in_jaxs_words_and_tried_once(tmp_path):
    plugin = tmp_path / "site/jax_plugins/xla_cuda12/__init__.py"
    plugin.parent.mkdir(parents=True)
    plugin.write_text("def initialize():\n    raise RuntimeError('Unable to load cuSPARSE')\n")
    env = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    output = snakemake(
        toy(tmp_path),
        *("--cores", "1", "--retries", "2", "--config", "device=gpu"),
        target=RUN,
        check=False,
        env=env | {"PYTHONPATH": str(tmp_path / "site")},
    )
    assert output.count("asked to use a GPU") == 1
    assert "Unable to load cuSPARSE" in output
    assert "Install the `cuda` extra" not in output
