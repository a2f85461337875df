"""The manuscript says what was run, wherever the output folder has been."""

import os
import shutil

import pytest
from workflow.support import SMOKE, job_records, planned, snakemake
from workflow.toy import TEX, toy

from marco_paper.files import read_json

pytestmark = pytest.mark.slow

SEEDS = "funnel={scaling: {seeds: [0, 1, 2]}}"


def build(folder, *settings, options=()):
    return snakemake(folder, "--cores", "1", *options, "--config", SEEDS, *settings, target=TEX)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = toy(tmp_path_factory.mktemp("original"))
    build(folder)
    assert "Total 300 from 100 draws." in (folder / TEX).read_text()
    return folder / SMOKE


@pytest.fixture
def copy(original, tmp_path):
    """Another checkout with a copy of the results, whose files' times are in the worst order."""
    folder = toy(tmp_path, "another")
    shutil.copytree(original, folder / SMOKE)
    for age, pattern in enumerate(["runs/*", "sections/*", "provenance.json", "paper.tex"]):
        for path in (folder / SMOKE).glob(pattern):
            os.utime(path, (1e9 - age,) * 2)
    return folder


def test_local_jobs_share_a_process_and_each_keeps_its_log_and_record(original):
    records = job_records(original)
    assert len(records) == 6
    assert len({record["process"] for record in records.values()}) == 1
    for seed in range(3):
        assert (original / f"logs/draw_{seed}.log").read_text() == f"seed {seed}\n"


def test_a_copy_is_up_to_date_until_a_setting_changes(copy):
    assert "Nothing to be done" in build(copy)
    output = build(copy, "sampling={draws: 50}")
    assert "draw runs again: sampling.draws was 100, and is 50." in output
    assert "Total 150 from 50 draws." in (copy / TEX).read_text()


def test_the_manuscript_has_the_settings_of_results_that_were_not_made_again(copy):
    only = ["--allowed-rules", "provenance", "manuscript"]
    build(copy, "sampling={draws: 50}", "title=New", options=only)
    source = (copy / TEX).read_text()
    assert r"\title{New}" in source
    assert "Total 300 from 100 draws." in source


def test_a_result_from_elsewhere_is_made_again(copy):
    (copy / SMOKE / "runs/toy_1.json").write_text("7")
    output = build(copy, options=["--dry-run"])
    assert "runs/toy_1.json changed since it ran" in output
    assert planned(output)["draw"] == 1


def test_old_draws_are_kept_on_request_and_disclosed_until_they_are_made_again(copy):
    model = copy / "workflow/scripts/model.py"
    model.write_text(model.read_text().replace("return draws", "return 2 * draws"))
    before = read_json(copy / SMOKE / "provenance.json")

    output = build(copy, "keep_old_draws=true")
    assert "draw keeps its old results: the code of model changed." in output
    source, after = (copy / TEX).read_text(), read_json(copy / SMOKE / "provenance.json")
    assert "Total 300" in source
    assert "Old draws.} The results of 3 of the jobs" in source
    assert after["kept"]["draw_0"] == ["the code of model changed"]
    assert after["workflow_digest"] != before["workflow_digest"]

    assert "`keep_old_draws: true` would keep it" in build(copy)
    assert "Total 600" in (copy / TEX).read_text()
    assert "Old draws" not in (copy / TEX).read_text()


def test_a_rule_that_leaves_no_recipe_keeps_snakemakes_own_triggers(tmp_path):
    folder = toy(tmp_path)
    (folder / "workflow/rules/plain.smk").write_text(
        'rule plain:\n    output: f"{OUT}/plain"\n    params: config["title"]\n'
        '    shell: "echo {params:q} > {output}"\n'
    )
    for title in ("one", "two"):
        snakemake(folder, "--cores", "1", "--config", f"title={title}", target="plain")
        assert (folder / SMOKE / "plain").read_text() == f"{title}\n"
