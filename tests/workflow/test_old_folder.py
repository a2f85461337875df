"""An output folder whose jobs left no recipes, as the first release wrote it."""

import json
import zipfile

import pytest
from workflow.support import ROOT, planned, snakemake, workspace

from marco_paper.files import read_json, write_json
from marco_paper.manuscript.typeset import missing_tex

DRAWS = {
    *("blur_image", "sample_deblurring", "time_deblurring", "diagnose_pixels", "list_funnels"),
    *("sample_funnel", "sample_funnel_grid", "theory", "calibration", "recovery"),
    "restore_photographs",
}
SECOND_PART = {"beyond_data", "sample_tomography", "sample_inexact", "sample_counts"}


@pytest.fixture
def folder(tmp_path):
    folder = workspace(tmp_path)
    with zipfile.ZipFile(ROOT / "tests/workflow/023de4f.zip") as archive:
        archive.extractall(folder / "old")
    return folder


def run(folder, *options, **changes):
    settings = read_json(folder / "old/provenance.json")["config"]
    settings |= {"outdir": "old", "parts": "auto"} | changes
    (folder / "old.json").write_text(json.dumps(settings))
    return snakemake(folder, "old.json", "--cores", "2", *options, target="all")


@pytest.mark.slow
def test_it_is_sampled_again_unless_its_draws_are_kept(folder):
    assert planned(run(folder, "--dry-run")).keys() >= DRAWS | SECOND_PART
    jobs = planned(run(folder, "--dry-run", keep_old_draws=True))
    assert "manuscript" in jobs
    assert not jobs.keys() & (DRAWS | SECOND_PART)
    both = planned(run(folder, "--dry-run", keep_old_draws=True, parts="both"))
    assert both.keys() & (DRAWS | SECOND_PART) == SECOND_PART


def test_the_runs_are_believed_and_not_a_provenance_that_misstates_them(folder):
    provenance = read_json(folder / "old/provenance.json")
    provenance["config"]["deblurring"]["size"] = 64
    provenance["config"]["restoration"]["size"] = 128
    write_json(folder / "old/provenance.json", provenance)
    output = run(folder, "--dry-run", keep_old_draws=True)
    assert "deblurring.size was 16, and is 64" in output
    untouched = {"list_funnels", "sample_funnel", "sample_funnel_grid", "theory", "calibration"}
    assert DRAWS - planned(output).keys() == untouched


@pytest.mark.whole
@pytest.mark.skipif(missing_tex() is not None, reason="TeX is not installed")
def test_it_gives_its_pdf_without_sampling_and_the_pdf_says_so(folder):
    stored = {path: path.read_bytes() for path in folder.glob("old/**/*.npz")}
    assert not planned(run(folder, keep_old_draws=True)).keys() & DRAWS
    assert stored == {path: path.read_bytes() for path in stored}
    assert (folder / "old/paper.pdf").read_bytes().startswith(b"%PDF")
    source = (folder / "old/paper.tex").read_text()
    assert "Old draws." in source
    assert "timed once" in source
    assert "Second part" not in source
    assert "Nothing to be done" in run(folder, keep_old_draws=True)
