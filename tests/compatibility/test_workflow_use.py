"""Old settings, `marco-paper`, the cluster profile, and a stage that a user has added."""

import json
import re
import shutil
from functools import reduce
from operator import getitem

import numpy as np
import pandas as pd
import pytest
import skimage.data
import yaml
from PIL import Image

from marco_paper import files, runs, samplers
from marco_paper.config import load_config
from marco_paper.errors import StudyError
from marco_paper.layout import lay_out
from marco_paper.manuscript.render import render

SCHEMA = "workflow/schemas/config.schema.yaml"

# Every key, at a value that neither config.yaml nor smoke.yaml has. `smoke` stays true.
CHANGED = """
title: 'Étude #2 of ρ & 100%'
outdir: my results
device: cpu
smoke: true
sampling: {chains: 2, warmup: 60, draws: 40}
deblurring:
  seed: 1
  image: mine.png
  size: 12
  blur: {s1: 1.1, s2: 1.6, rho: -0.2}
  noise_sd: 0.02
  prior_sd: 0.1
  keep_draws: true
funnel:
  demonstration: {seed: 2, sigma: 1.5}
  scaling: {seeds: [3], sigmas: [0.5], dims: [2, 5]}
theory: {seed: 4, draws: 200}
calibration: {seed: 5, size: 4, replicates: 10}
restoration: {seed: 6, size: 72, images: [coins]}
"""

RULE = """
rule mine:
    output:
        section=f"{OUT}/sections/mine.json",
        figure=report(f"{OUT}/figures/mine/plot.pdf", caption="../report/mine.rst"),
    log:
        f"{OUT}/logs/mine.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        **needs(mem_mb=600, seconds=30, sampling=True),
    params:
        settings=config["sampling"],
        code=fingerprint("samplers", "style"),
    script:
        "../scripts/mine.py"
"""

SCRIPT = """
from marco_paper.job import job

with job(snakemake):
    from marco_paper.files import write_json
    from marco_paper.style import new_figure, save_figure

    print("a line for the log")
    figure = new_figure(2.0)
    figure.subplots().plot([0, 1])
    save_figure(snakemake.output.figure, figure)
    values = {"kept": snakemake.params.settings["draws"], "small": snakemake.config["smoke"]}
    write_json(snakemake.output.section, values)
"""

SECTION = r"""
\section{Mine}
Own << kept >>, shared << results.mine.kept >>, set << config.sampling.draws >>.
\MarCo, \OneBlock, \Joint, \Rhat. \caution{Careful.} \mixeddevices{one and another}
\includegraphics{mine/plot.pdf}
"""


def leaves(settings, path=()):
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from leaves(value, (*path, key))
        else:
            yield (*path, key), value


def assert_holds(config, settings):
    for path, value in leaves(settings):
        assert reduce(getitem, path, config) == value, ".".join(path)


@pytest.fixture
def study(released, tmp_path, monkeypatch):
    """Today's workflow, with the release's settings and a stage of the user's."""
    folder = tmp_path / "étude 1"
    lay_out(folder)
    monkeypatch.chdir(folder)
    shutil.copy(released / "config.yaml", folder)
    shutil.copy(released / "smoke.yaml", folder / "old smoke.yaml")
    Image.fromarray(skimage.data.camera()[::8, ::8]).save(folder / "mine.png")
    for name, text in {
        "changed.yaml": CHANGED,
        "workflow/rules/mine.smk": RULE,
        "workflow/scripts/mine.py": SCRIPT,
        "workflow/report/mine.rst": "My plot.",
        "paper/sections/62_mine.tex.j2": SECTION,
    }.items():
        (folder / name).write_text(text, "utf-8")
    return folder


@pytest.mark.parametrize("on_top", [None, "old smoke.yaml", "changed.yaml"])
def test_the_releases_settings_load(study, on_top):
    overrides = yaml.safe_load((study / on_top).read_bytes()) if on_top else {}
    config = load_config("config.yaml", overrides, SCHEMA)
    expected = dict(leaves(yaml.safe_load((study / "config.yaml").read_bytes())))
    for path, value in (expected | dict(leaves(overrides))).items():
        assert reduce(getitem, path, config) == value, ".".join(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_settings_load_as_people_save_them(study, encoding):
    text = CHANGED.replace("0.02", "2e-2").replace("\n", "\r\n")
    (study / "config.yaml").write_bytes(text.encode(encoding))
    assert_holds(load_config("config.yaml", {}, SCHEMA), yaml.safe_load(CHANGED))


def test_the_ends_of_each_range_and_every_choice_load(study):
    pictures = ["astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "moon"]
    Image.new("L", (2048, 2048)).save("large.png")
    least = {
        "device": "gpu",
        "sampling": {"chains": 2, "warmup": 20, "draws": 20},
        "deblurring": {"size": 8},
        "funnel": {"demonstration": {"sigma": 0.01}, "scaling": {"dims": [1]}},
        "theory": {"draws": 100},
        "calibration": {"size": 4, "replicates": 10},
        "restoration": {"size": 64, "images": [*pictures, "mine.png"]},
    }
    most = {
        "sampling": {"chains": 1024},
        "deblurring": {"seed": 2**31 - 1, "image": "large.png", "size": 2048},
        "funnel": {"demonstration": {"sigma": 20}},
        "theory": {"draws": 100_000},
        "calibration": {"size": 24, "replicates": 2000},
        "restoration": {"size": 512},
    }
    for settings in (least, most):
        assert_holds(load_config("config.yaml", settings, SCHEMA), settings)


@pytest.mark.parametrize("edited", [False, True])
def test_an_upgrade_replaces_only_what_the_user_has_not_changed(released, tmp_path, edited):
    old, new = tmp_path / "old", tmp_path / "new"
    old.mkdir()
    settings = (released / "config.yaml").read_bytes() + (b"# mine\n" if edited else b"")
    (old / "config.yaml").write_bytes(settings)
    (old / "Snakefile").touch()
    shutil.copy(released / "layout.json", old / ".marco-paper.json")
    lay_out(old)
    lay_out(new)
    assert (old / "Snakefile").read_bytes() == (new / "Snakefile").read_bytes() != b""
    expected = settings if edited else (new / "config.yaml").read_bytes()
    assert (old / "config.yaml").read_bytes() == expected
    for name in (
        "environment.yml",
        "slurm/config.yaml",
        "workflow/smoke.yaml",
        "paper/main.tex.j2",
    ):
        assert (old / name).is_file()


def test_marco_paper_runs_a_users_stage(study, command):
    (study.parent / "more.yaml").write_text("outdir: my results\nsampling: {draws: 66}\n")
    options = ["--configfile", "more.yaml", "--config", "sampling={draws: 77}"]
    command("marco-paper", study.name, "--smoke", "mine", "--cores", 1, *options, cwd=study.parent)
    out = study / "my results"
    assert json.loads((out / "sections/mine.json").read_text("utf-8")) == {
        "kept": 77,
        "small": True,
    }
    assert (out / "figures/mine/plot.pdf").read_bytes().startswith(b"%PDF")
    assert "a line for the log" in (out / "logs/mine.log").read_text("utf-8")


@pytest.mark.whole
def test_marco_paper_lays_out_and_plans_a_smoke_build(command, tmp_path):
    plan = command("marco-paper", "new", "--smoke", "--dry-run", cwd=tmp_path)
    assert (tmp_path / "new/Snakefile").is_file()
    assert "results/smoke/paper.tex" in plan
    rules = {"theory", "calibration", "recovery", "theory_section", "calibration_section", "claims"}
    assert set(re.findall(r"rule (\w+):", plan)) >= rules


@pytest.mark.parametrize("device", ["auto", pytest.param("cpu", marks=pytest.mark.whole)])
def test_the_releases_settings_and_profile_plan_the_study_on_a_cluster(
    study, released, command, device
):
    profile = re.sub(r"(?m)^  # ", "  ", (released / "slurm.yaml").read_text("utf-8"))
    (study / "slurm/config.yaml").write_text(profile, "utf-8")
    options = ["--set-resources", "theory:mem_mb=8123", "--config", f"device={device}"]
    plan = command("snakemake", "--profile", "slurm", "--dry-run", *options, cwd=study)
    assert "results/full/paper.tex" in plan
    assert "results/full/figures/mine/plot.pdf" in plan
    asked = {
        rule: dict(item.split("=", 1) for item in text.split(", ") if "=" in item)
        for rule, text in re.findall(r"rule (\w+):\n(?: .*\n)*? +resources: (.*)", plan)
    }
    theory, mine = asked["theory"], asked["mine"]
    assert (theory["mem_mb"], theory["slurm_partition"]) == ("8123", "batch")
    assert mine["slurm_account"] == "my_project"
    assert mine["slurm_partition"] == ("gpu" if device == "auto" else "batch")
    names_the_gpu = any("a100" in value for key, value in mine.items() if key != "gpu_type")
    assert names_the_gpu == (device == "auto")
    assert int(mine["mem_mb"]) >= 600


@pytest.mark.whole
def test_the_releases_settings_build_the_paper_and_every_key_takes_effect(study, command):
    settings = ["--configfile", "old smoke.yaml", "changed.yaml", "--config", "outdir=elsewhere"]
    command("snakemake", "--cores", 2, *settings, cwd=study)
    out = study / "elsewhere"
    provenance = json.loads((out / "provenance.json").read_text("utf-8"))
    assert_holds(provenance["config"], yaml.safe_load(CHANGED) | {"outdir": "elsewhere"})
    assert any("sections/mine.json" in job["outputs"] for job in provenance["jobs"].values())

    source = (out / "paper.tex").read_text("utf-8")
    assert r"Étude \#2" in source and "Own 40, shared 40, set 40." in source
    if shutil.which("pdflatex"):
        assert (out / "paper.pdf").read_bytes().startswith(b"%PDF")

    data = runs.load(out / "data/deblurring.npz").arrays
    picture = np.asarray(Image.open(study / "mine.png"))[2:62, 2:62] / 255
    np.testing.assert_allclose(data["sharp"], picture.reshape(12, 5, 12, 5).mean((1, 3)), atol=1e-6)
    np.testing.assert_allclose(data["true_y"], [np.log(1.1), np.log(1.6), np.arctanh(-0.2)])
    for sampler in samplers.SAMPLERS:
        assert np.load(out / f"runs/deblurring/{sampler}_x.npy").shape == (2, 40, 12, 12)
    for name, expected in {
        "deblurring/marco": {"seed": 1, "warmup": 60, "settings": {"noise_sd": 0.02}},
        "deblurring/joint": {"settings": {"prior_sd": 0.1}},
        "funnel/demonstration/marco": {"seed": 2, "settings": {"sigma": 1.5}},
        "funnel/scaling/marco_seed3": {"seed": 3},
        "theory": {"settings": {"seed": 4, "draws": 200}},
        "calibration": {"seed": 5, "size": 4, "replicates": 10},
    }.items():
        assert_holds(runs.load(out / f"runs/{name}.npz").header, expected)
    table = pd.read_csv(out / "figures/funnel_scaling/generated/min_ess_x_sigma_0.5.csv")
    assert set(table) >= {"d2", "d5"}
    assert set(pd.read_csv(out / "figures/restoration/scores.csv")["image"]) == {"coins"}

    command("snakemake", "--report", "report.html", *settings, cwd=study)
    assert "My plot." in (study / "report.html").read_text("utf-8")


def test_a_stage_writes_and_reads_files(tmp_path):
    files.write_json(tmp_path / "new/values.json", {"ρ": np.float32(0.5), "row": np.arange(2)})
    assert files.read_json(tmp_path / "new/values.json") == {"ρ": 0.5, "row": [0, 1]}
    rows = [{"sampler": "a, b", "ess": 1.5e-7}]
    for table in (rows, pd.DataFrame(rows)):
        files.write_csv(tmp_path / "table.csv", table)
        assert (tmp_path / "table.csv").read_text() == 'sampler,ess\n"a, b",0.00000015\n'
    with files.atomic(tmp_path / "other.txt") as partial:
        partial.write_text("whole")
        assert not (tmp_path / "other.txt").exists()
    assert (tmp_path / "other.txt").read_text() == "whole"

    runs.save(tmp_path / "run.npz", {"seed": 3}, {"y": np.eye(2)})
    header, arrays = runs.load(tmp_path / "run.npz")
    assert header["seed"] == 3 and header["format_version"] >= 1
    np.testing.assert_array_equal(arrays["y"], np.eye(2))


def test_the_samplers_names_and_the_error():
    assert tuple(samplers.SAMPLERS) == ("joint", "oneblock", "marco")
    assert (samplers.BATCHED, samplers.FAST) == ("oneblock_batched", "marco_auto")
    assert samplers.LABELS.keys() & samplers.COLORS.keys() >= set(samplers.SAMPLERS)
    assert samplers.RHAT_LIMIT == 1.01
    assert str(StudyError("the cause")) == "the cause"


@pytest.mark.parametrize(
    ("template", "printed"),
    [
        ("<< 31756.8 | whole >>", "31,757"),
        ("<< 2.468 | fixed(2) >>", "2.47"),
        ("<< 31757 | sig(3) >>", "31,800"),
        ("<< 0.000173 | sci(2) >>", r"1.7\times10^-4"),
        ("<< 0.574 | percent >>", r"57\%"),
        ("<< ['a', 'b', 'c'] | listing >>", "a, b and c"),
        ("<< 1.0 | dagger >>|<< 1.02 | dagger >>", r"|\unconverged"),
        ("<< text >>|<< text | tex >>", r"a\_b|a_b"),
        ("<< labels.marco >> << rhat_limit >><# unseen #>", "MarCo 1.01"),
        (
            "<% for r in rows %><< r.ess | whole | best(leads(r, rows, 'ess')) >>;<% endfor %>",
            r"1;\best2;3;",
        ),
    ],
)
def test_what_a_template_may_hold(template, printed, tmp_path):
    rows = [{"ess": 1, "rhat": 1.0}, {"ess": 2, "rhat": 1.0}, {"ess": 3, "rhat": 1.5}]
    (tmp_path / "10_mine.tex.j2").write_text(template)
    source = render(tmp_path / "10_mine.tex.j2", {"rows": rows, "text": "a_b"})
    assert re.sub(r"\\ensuremath|[{}]", "", source) == printed


def test_the_exact_theory_on_its_own():
    from marco_paper.theory import matrices
    from marco_paper.theory.grids import grids
    from marco_paper.theory.markov import Chain

    funnel = grids()["funnel"]
    for name, gap in {"joint": 0.0767, "oneblock": 0.3952, "marco": 0.3952}.items():
        chain = Chain(matrices.SAMPLERS[name](funnel, 8.0), funnel.joint)
        assert chain.right_gap() == pytest.approx(gap, abs=1e-4)
