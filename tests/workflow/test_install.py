"""Installed outside the checkout, from a wheel or from git, under a name with a space."""

import json
import subprocess
import sys
import sysconfig

import pytest
from workflow.support import ROOT, SMOKE, TINY, job_records

from marco_paper.files import read_json

UV = [sys.executable, "-m", "uv", "--quiet"]


def run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def install(url, environment, whole):
    run(sys.executable, "-m", "venv", "--without-pip", environment)
    python = environment / "bin/python"
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet"]
    if whole:
        run(*pip, "--constraint", ROOT / "constraints.txt", f"marco-mcmc[paper] @ {url}")
    else:  # borrow the dependencies, which take minutes to install
        run(*pip, "--no-deps", url)
        (site,) = environment.glob("lib/python*/site-packages")
        (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))


@pytest.mark.parametrize(
    ("source", "whole"),
    [
        pytest.param("wheel", False, marks=pytest.mark.slow),
        pytest.param("git", True, marks=pytest.mark.whole),
    ],
)
def test_an_installed_package_builds_in_any_folder(tmp_path, monkeypatch, compiled, source, whole):
    for name, value in compiled.items():
        monkeypatch.setenv(name, value)
    if source == "wheel":
        run(*UV, "build", "--wheel", "--out-dir", tmp_path, ROOT)
        url, commit = next(tmp_path.glob("*.whl")).as_uri(), None
    elif (ROOT / ".git").exists():
        commit = run("git", "rev-parse", "HEAD", cwd=ROOT)
        url = f"git+{ROOT.as_uri()}@{commit}"
    else:
        pytest.skip("this copy is not a git checkout")
    environment, study = tmp_path / "mon env", tmp_path / "étude 1"
    install(url, environment, whole)

    title = r"a_b 5% & #1 \c"
    outdir = SMOKE if whole else rf"results/{title}"
    target = [] if whole else ["schematic"]
    options = [*target, "--smoke", *TINY, f"title={title}", f"outdir={outdir}"]
    run(environment / "bin/marco-paper", "étude 1", *options, cwd=tmp_path)

    assert (study / outdir / "figures/schematic.pdf").read_bytes().startswith(b"%PDF")
    software = job_records(study / outdir)["schematic"]["software"]
    assert (software["commit"], software["modified"]) == (commit, False)
    assert f"marco-mcmc[paper] @ {url}" in (study / "environment.yml").read_text()
    assert (study / "constraints.txt").is_file()
    if whole:
        assert read_json(study / SMOKE / "provenance.json")["config"]["title"] == title
        assert run("pdftotext", study / SMOKE / "paper.pdf", "-").startswith(title)
        run(environment / "bin/marco-paper", study, "--smoke", *TINY, "--report", "report.html")


def test_the_library_and_its_commands_import_no_extra():
    code = "import json, sys, marco, marco_paper.cli; print(json.dumps(list(sys.modules)))"
    assert not {"snakemake", "numpyro", "pymc", "astropy", "skimage"} & set(
        json.loads(run(sys.executable, "-c", code))
    )
