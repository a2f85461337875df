"""Which jobs Snakemake would run, and what they would ask for. Nothing is sampled here."""

import os
import re
import shutil
import zipfile

import pytest
from pipeline.support import SMOKE, planned, snakemake, workspace

import marco_paper

SAMPLING = {"sample_deblurring", "time_deblurring", "sample_funnel", "sample_funnel_grid"}
HEAVY = SAMPLING | {"blur_image", "diagnose_pixels"}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder that Snakemake takes for a finished build, though its files are empty."""
    folder = workspace(tmp_path_factory.mktemp("built"))
    plan = snakemake(folder, "--dry-run", target="all")
    for names in re.findall(r"^ +output: (.+)$", plan, re.M):
        for name in names.split(", "):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).touch()
    snakemake(folder, "--touch", "--forceall", target="all")
    for draws in folder.glob(f"{SMOKE}/runs/**/*.npy"):
        draws.unlink()
    return folder


def test_a_second_build_does_nothing_even_on_other_hardware(built):
    output = snakemake(built, "--cores", "7", "--profile", "slurm", "--dry-run", target="all")
    assert "Nothing to be done" in output


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("title=Another", {}),
        ("funnel={scaling: {seeds: [0, 1]}}", {"sample_funnel_grid": 3}),
        ("funnel={demonstration: {sigma: 2}}", {"sample_funnel": 1}),
        (
            "deblurring={prior_sd: 0.1}",
            {"sample_deblurring": 3, "time_deblurring": 2, "diagnose_pixels": 3},
        ),
    ],
)
def test_a_changed_setting_reruns_just_what_depends_on_it(built, setting, expected):
    jobs = planned(snakemake(built, "--dry-run", "--config", setting, target="all"))
    assert {rule: jobs[rule] for rule in HEAVY & jobs.keys()} == expected
    assert "manuscript" in jobs


def test_a_changed_style_redraws_and_never_samples(built, tmp_path):
    copy = shutil.copytree(marco_paper.__path__[0], tmp_path / "marco_paper")
    with (copy / "style.py").open("a") as style:
        style.write("TEXT_WIDTH = 5\n")
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    output = snakemake(built, "--dry-run", target="all", env=env)
    assert {"deblurring_figures", "funnel_figures", "schematic"} <= planned(output).keys()
    assert not [rule for rule in planned(output) if rule in HEAVY or "sample" in rule]


def requests(folder, *arguments):
    """The resources of each rule."""
    output = snakemake(
        folder, "--dry-run", "--forceall", "--profile", "slurm", *arguments, target="all"
    )
    jobs = re.findall(r"^rule (\w+):\n(?: .*\n)*? +resources: (.*)", output, re.M)
    return {rule: dict(item.split("=") for item in text.split(", ")) for rule, text in jobs}


def test_samplers_ask_for_a_gpu_until_one_key_says_cpu_and_larger_problems_for_more(built):
    small = requests(built)
    assert {rule for rule in HEAVY & small.keys() if small[rule].get("gpu") == "1"} == SAMPLING

    sizes = ["deblurring={size: 512}", "sampling={draws: 40000}"]
    large = requests(built, "--config", "device=cpu", *sizes)
    assert not any("gpu" in asked or "gpu_model" in asked for asked in large.values())
    for rule in ("sample_deblurring", "diagnose_pixels", "sample_funnel_grid"):
        for resource in ("mem_mb", "runtime"):
            assert int(large[rule][resource]) > int(small[rule][resource])


def test_without_tex_all_but_the_pdf_is_built_and_the_last_line_is_the_cure(built, tmp_path):
    for program in ("bash", "which"):
        (tmp_path / program).symlink_to(shutil.which(program))
    env = {"PATH": str(tmp_path), "HOME": str(tmp_path)}
    output = snakemake(built, "--dry-run", "--forceall", target="all", env=env)
    assert "manuscript" in planned(output)
    assert "pdf" not in planned(output)
    assert output.splitlines()[-1].strip().startswith("conda install")


def test_the_report_holds_every_figure_with_its_caption(built):
    snakemake(built, "--report", "report.zip", target="all")
    with zipfile.ZipFile(built / "report.zip") as report:
        names = [name.rpartition("/")[2] for name in report.namelist()]
        page = report.read("report/report.html").decode()
    assert {path.name for path in built.glob(f"{SMOKE}/figures/**/*.pdf")} <= set(names)
    assert "the insets magnify" in page
