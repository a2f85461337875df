"""The files that set the study up elsewhere: for conda, for pip and for GitHub Actions."""

import re
import shutil
import subprocess
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.version import Version
from workflow.support import ROOT, workspace

ACTION = ROOT / ".github/workflows/smoke.yml"


def test_conda_takes_a_python_that_has_wheels_of_the_pinned_packages():
    python, *_ = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert list(Requirement(python).specifier.filter(["3.10", "3.13", "3.14"])) == ["3.13"]


def test_a_laid_out_environment_names_only_what_is_there(tmp_path):
    folder = workspace(tmp_path)
    pins, package = yaml.safe_load((folder / "environment.yml").read_text())["dependencies"][-1][
        "pip"
    ]
    assert (folder / pins.removeprefix("--constraint ")).is_file()
    wanted = Requirement(package)
    assert (wanted.name, wanted.extras, wanted.url) == ("marco-mcmc", {"paper"}, ROOT.as_uri())


def test_the_paper_extra_has_what_the_report_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "pygments" in project["optional-dependencies"]["paper"]


def test_the_action_builds_the_smoke_paper_and_keeps_its_pdf():
    steps = yaml.safe_load(ACTION.read_text())["jobs"]["smoke"]["steps"]
    build = [step.get("run") for step in steps].index("make smoke")
    outdir = yaml.safe_load((ROOT / "workflow/smoke.yaml").read_text())["outdir"]
    kept = steps[build + 1]["with"]
    assert (kept["path"], kept["if-no-files-found"]) == (f"{outdir}/paper.pdf", "error")


@pytest.mark.skipif(not shutil.which("actionlint"), reason="actionlint is not installed")
def test_actionlint_accepts_the_action():
    done = subprocess.run(["actionlint", ACTION], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    "name", ["jax", "numpyro", "pymc", "pytensor", "snakemake", "snakemake-executor-plugin-slurm"]
)
def test_a_package_whose_insides_we_touch_is_capped_at_its_newest_pin(name):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = sum(project["optional-dependencies"].values(), project["dependencies"])
    ranges = [line.specifier for line in map(Requirement, lines) if line.name == name]
    pins = re.findall(rf"^{name}==(\S+)", (ROOT / "constraints.txt").read_text(), re.M)
    newest = max(map(Version, pins))
    assert all(pin in allowed for pin in pins for allowed in ranges)
    assert any(f"{newest.major}.{newest.minor + 1}" not in allowed for allowed in ranges)


@pytest.mark.parametrize("failing", [None, 0, 1, 2])
def test_commands_side_by_side_all_print_and_any_failure_counts(tmp_path, failing):
    # Each waits for the others, so one after another they would not end.
    meet = "touch {0}; until [ -e 0 -a -e 1 -a -e 2 ]; do sleep 0.01; done; echo ran {0}; exit {1}"
    commands = [f"sh -c '{meet.format(i, int(i == failing))}'" for i in range(3)]
    done = subprocess.run(
        [ROOT / ".ci/beside", *commands], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert sorted(done.stdout.splitlines()) == ["ran 0", "ran 1", "ran 2"]
    assert done.returncode == (failing is not None)
    assert done.stderr == ("" if failing is None else f"Failed: {commands[failing]}\n")
