"""provenance.json names the code and the settings behind the files that are there."""

import shutil
import subprocess
import sys
from importlib import metadata

import pytest
from workflow.support import ROOT, configured

from marco_paper import recipes
from marco_paper.errors import StudyError
from marco_paper.files import read_json, write_json
from marco_paper.provenance import software, write_provenance
from marco_paper.recipes._recipes import read_record, recipe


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


def test_the_digest_tells_one_uncommitted_edit_from_the_next(tmp_path):
    shutil.copytree(ROOT / "src/marco_paper", tmp_path / "src/marco_paper")
    (tmp_path / "template").write_text("")
    for words in ("init", "add .", "-c user.name=a -c user.email=a@a.test commit -m a"):
        subprocess.run(["git", *words.split()], cwd=tmp_path, check=True, capture_output=True)
    code = """if True:
        from pathlib import Path
        from marco_paper.provenance import software
        for name in ("", "../template", "../template", "marco_paper/untracked.py"):
            if name:
                with open(name, "a") as file:
                    file.write("# an edit")
            print(software()["modified"], software()["digest"])
    """
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path / "src", text=True)
    assert printed.split()[::2] == ["False", "True", "True", "True"]
    assert len(set(printed.split()[1::2])) == 4


def test_results_that_disagree_on_a_setting_give_no_manuscript():
    jobs = {
        name: {"recipe": {"params": recipes.take({"sampling": {"draws": draws}}, a="sampling")}}
        for name, draws in (("one", 100), ("two", 200))
    }
    with pytest.raises(StudyError, match=r"`sampling.draws`: one was made with 100, and two with"):
        recipes.as_made(configured(), jobs)


def test_a_record_from_a_later_release_is_refused_by_name(tmp_path):
    write_json(tmp_path / "a.job.json", {"format_version": 999})
    with pytest.raises(StudyError, match=r"a\.job\.json has format version 999"):
        read_record(tmp_path / "a.job.json")


def test_a_script_depends_on_the_settings_that_it_reads_for_itself(tmp_path):
    def settings(source):
        (tmp_path / "script.py").write_text(source)
        return recipe(tmp_path / "script.py", {}, [], configured())["params"]["config"]

    assert settings("snakemake.config['theory']['seed']").keys() == {"theory"}
    assert configured().keys() - settings("f(snakemake.config)").keys() == {
        *("outdir", "device", "keep_old_draws")
    }
