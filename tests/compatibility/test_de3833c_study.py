"""The names that de3833c's workflow imports, that workflow itself, and a folder that it built."""

import importlib
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from compatibility.test_import_paths import assert_takes
from compatibility.test_stored_files import assert_contains, read_json, with_numpy
from compatibility.test_workflow_use import SCHEMA, assert_holds

from marco_paper import recipes, runs
from marco_paper.config import load_config
from marco_paper.layout import lay_out

RELEASED = Path(__file__).parent / "de3833c"
INTERFACE = read_json(RELEASED / "interface.json")
DRAWS = ("data", "runs", "diagnostics")
KEEP = ["--smoke", "--cores", 2, "--config", "outdir=old", "keep_old_draws=true"]

# Each key that de3833c added, at a value that is not its default.
CHANGED = """
keep_old_draws: true
parts: first
beyond:
  seeds: [2, 3]
  tomography: {sides: [8, 256], draws: 41}
  inexact: {side: 32, tolerances: [0.5], dropped: [0.9, 0.2], draws: 42}
  counts: {groups: 20, observations: [2, 200], draws: 43}
"""

RULE = """
from marco_paper.cluster import few_workers
from marco_paper.recipes import take


rule mine:
    output:
        section=f"{OUT}/sections/mine.json",
    log:
        f"{OUT}/logs/mine.log",
    resources:
        **needs(mem_mb=600, seconds=30),
        **few_workers(workflow, "mine"),
    params:
        **take(config, block="theory", draws="sampling.draws", both=["theory.seed", "sampling.*"]),
    script:
        "../scripts/mine.py"
"""

SCRIPT = """
from marco_paper.job import job

with job(snakemake, share_process=True, quick_compilation=True):
    from marco_paper.files import write_json

    write_json(snakemake.output.section, dict(snakemake.params.items()))
"""


def unpack(name, folder):
    with zipfile.ZipFile(RELEASED / name) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    return unpack("smoke.zip", tmp_path_factory.mktemp("old"))


def study_beside(old, folder, workflow):
    """A copy of the old results in today's workflow, or in the release's Snakefile and rules."""
    lay_out(folder)
    if workflow == "the release's":
        shutil.rmtree(folder / "workflow")
        unpack("workflow.zip", folder)
    shutil.copytree(old, folder / "old")
    return folder


def rules_that_draw(old):
    records = map(read_json, old.glob("logs/**/*.job.json"))
    return {record["rule"] for record in records if record["outputs"][0].startswith(DRAWS)}


@pytest.mark.parametrize("path", INTERFACE)
def test_a_path_offers_its_names(path):
    module = importlib.import_module(path)
    for name, parameters in INTERFACE[path].items():
        value = getattr(module, name)
        if parameters is not None:
            assert_takes(value, parameters)


def test_the_releases_settings_and_the_new_keys_load(tmp_path):
    then = unpack("workflow.zip", tmp_path / "then") / "config.yaml"
    lay_out(tmp_path / "now")
    schema, changed = tmp_path / "now" / SCHEMA, yaml.safe_load(CHANGED)
    assert_holds(load_config(then, {}, schema), yaml.safe_load(then.read_bytes()))
    assert_holds(load_config(then, changed, schema), changed)


def test_every_old_run_opens_whole(old):
    paths = list(old.glob("**/*.npz"))
    assert len(paths) > 30
    for path in paths:
        for found, stored in zip(runs.load(path), with_numpy(path), strict=True):
            assert_contains(found, stored)


def test_the_old_records_still_say_how_the_results_were_made(old):
    jobs = recipes.records(old, [old / "figures/funnel_scaling/runs.csv"])
    assert read_json(old / "logs/funnel/tables.job.json")["format_version"] == 2
    assert {"funnel/tables", "funnel/sample_marco_seed0", "funnel/data_scaling"} <= jobs.keys()
    assert "theory" not in jobs
    made = recipes.as_made({"sampling": {"draws": 7}, "title": "Mine"}, jobs)
    assert (made["sampling"]["draws"], made["title"]) == (100, "Mine")


@pytest.mark.parametrize(
    "workflow", ["the release's", pytest.param("today's", marks=pytest.mark.whole)]
)
def test_old_draws_are_kept_but_where_a_setting_changes(old, tmp_path, command, workflow):
    folder = study_beside(old, tmp_path, workflow)
    options = ["--configfile", "workflow/smoke.yaml", *KEEP[1:], "theory={seed: 1}", "--dry-run"]
    planned = set(re.findall(r"rule (\w+):", command("snakemake", *options, cwd=folder)))
    assert planned & rules_that_draw(old) == {"theory"}
    assert "manuscript" in planned


@pytest.mark.whole
def test_the_old_folder_gives_its_paper_and_all_its_tables_without_sampling(old, tmp_path, command):
    out = study_beside(old, tmp_path, "today's") / "old"
    command("marco-paper", tmp_path, *KEEP, cwd=tmp_path)
    for path in old.glob("**/*.npz"):
        assert (out / path.relative_to(old)).read_bytes() == path.read_bytes()
    assert r"\begin{document}" in (out / "paper.tex").read_text("utf-8")
    for path in old.glob("**/*.csv"):
        assert set(pd.read_csv(out / path.relative_to(old))) >= set(pd.read_csv(path)), path.name
    for name in ("tomography", "inexact", "counts"):
        then, now = (pd.read_csv(folder / f"figures/beyond/{name}.csv") for folder in (old, out))
        columns = ["seconds", "y_rhat", "y_ess", "y_bias", "y_error_in_mcse"]
        np.testing.assert_allclose(now[columns], then[columns], rtol=1e-5)
    then, now = (set(pd.read_csv(folder / "claims.csv")["id"]) for folder in (old, out))
    assert now >= then
    assert read_json(out / "provenance.json").keys() >= read_json(old / "provenance.json").keys()


@pytest.mark.whole
def test_a_users_stage_takes_its_settings_and_leaves_its_recipe(old, tmp_path, command):
    folder = study_beside(old, tmp_path, "the release's")
    (folder / "workflow/rules/mine.smk").write_text(RULE)
    (folder / "workflow/scripts/mine.py").write_text(SCRIPT)
    command("snakemake", "mine", "--cores", 1, "--config", "theory={seed: 4}", cwd=folder)
    params = read_json(folder / "results/full/sections/mine.json")
    assert (params["block"]["seed"], params["draws"]) == (4, 4000)
    assert params["both"].items() >= {"seed": 4, "chains": 8}.items()
    record = read_json(folder / "results/full/logs/mine.job.json")
    assert record["format_version"] >= 2
    assert record.keys() >= read_json(old / "logs/theory.job.json").keys()


@pytest.mark.whole
def test_the_releases_profile_takes_the_sites_new_keys(old, tmp_path, command):
    folder = study_beside(old, tmp_path, "the release's")
    profile = folder / "slurm/config.yaml"
    site = re.sub(r"(?m)^  # ", "  ", profile.read_text("utf-8"))
    profile.write_text(site.replace("gpu_request: gpus", "gpu_request: gres"), "utf-8")
    plan = command("snakemake", "sample_funnel", "--profile", "slurm", "--dry-run", cwd=folder)
    (asked,) = re.findall(r"rule sample_funnel:\n(?: .*\n)*? +resources: (.*)", plan)
    assert {"gres=gpu:a100:1", "mem_mb=8000", "runtime=60"} <= set(asked.split(", "))
