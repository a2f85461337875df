"""Which of the study's jobs would run, and what they would ask for. Nothing is sampled here."""

import os
import re
import shutil
import zipfile
from importlib.util import find_spec

import pytest
from workflow.forked import pretend_to_build
from workflow.support import (
    DEBLURRING,
    HEAVY,
    REPLICATING,
    SAMPLING,
    SMOKE,
    planned,
    snakemake,
    workspace,
)
from workflow.toy import toy

from workflow import forked


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder that passes for a finished build, though its files are empty."""
    folder = workspace(tmp_path_factory.mktemp("built"))
    snakemake(folder, "--dry-run", target="all", prepare=pretend_to_build)
    for draws in folder.glob(f"{SMOKE}/runs/**/*.npy"):
        draws.unlink()
    return folder


def test_a_second_build_does_nothing_even_on_other_hardware(built):
    output = snakemake(built, "--cores", "7", "--profile", "slurm", "--dry-run", target="all")
    assert "Nothing to be done" in output


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (["title=Another", "funnel={scaling: {seeds: [0, 1]}}"], {"sample_funnel_grid": 3}),
        (["beyond={counts: {draws: 50}}"], {"sample_counts": 4}),
        (
            ["deblurring={prior_sd: 0.1}", "funnel={demonstration: {sigma: 2}}"],
            {"sample_deblurring": 3, "time_deblurring": 2, "diagnose_pixels": 3}
            | {"recovery": 1, "sample_funnel": 1},
        ),
    ],
)
def test_a_changed_setting_reruns_just_what_depends_on_it(built, settings, expected):
    jobs = planned(snakemake(built, "--dry-run", "--config", *settings, target="all"))
    assert {rule: jobs[rule] for rule in HEAVY & jobs.keys()} == expected
    assert "manuscript" in jobs


def test_one_more_seed_or_image_runs_only_its_own_jobs(built):
    # The smoke build has a small replicate with seed 1 already.
    lists = ["deblurring={seeds: [0, 1, 2], images: [camera, coins]}"]
    lists += ["funnel={demonstration: {seeds: [0, 1, 5]}}", "theory={seeds: [0, 3]}"]
    output = snakemake(built, "--dry-run", "--config", *lists)
    jobs = planned(output)
    assert not HEAVY & jobs.keys()
    expected = {"blur_replicate": 4, "replicate_deblurring": 12, "replicate_funnel": 3}
    assert jobs.items() >= (expected | {"replicate_theory": 1, "claims": 1}).items()
    assert "_x.npy" not in output


@pytest.mark.whole
def test_the_clusters_settings_give_a_job_to_each_sampler_image_and_seed(built):
    arguments = ["all", "--configfile", "workflow/replicates.yaml", "--profile", "slurm", "-n"]
    code, output = forked.run(arguments, built, os.environ)
    assert code == 0, output
    jobs = planned(output)
    assert jobs["sample_deblurring"] + jobs["replicate_deblurring"] == 3 * 4 * 10
    assert (jobs["replicate_funnel"], jobs["sample_funnel_grid"]) == (27, 30)
    assert output.count("image_draws=1") == 39 and "size32" not in output


@pytest.mark.parametrize(
    "arguments", [["--config", 'outdir="2026_12_24"', "title=1.10"], ["text.yaml"]]
)
def test_text_that_looks_like_a_number_stays_text(tmp_path, arguments):
    folder = toy(tmp_path)
    (folder / "text.yaml").write_text("outdir: 2026_12_24\nsampling: {draws: 0x20}")
    assert "2026_12_24/paper.tex" in snakemake(folder, *arguments, "--dry-run")


def test_a_home_that_cannot_be_written_stops_nothing(tmp_path):
    folder, home = toy(tmp_path), tmp_path / "a file"  # which even root cannot write into
    home.touch()
    env = {key: value for key, value in os.environ.items() if not key.startswith("XDG_")}
    snakemake(folder, "--cores", "1", target="summarise", env=env | {"HOME": str(home)})


def plan_after(built, site, edits):
    """The dry run's output with edited copies of both packages, and whatever else is in `site`."""
    for package in ("marco", "marco_paper"):
        shutil.copytree(find_spec(package).submodule_search_locations[0], site / package)
    for pattern, edit in edits.items():
        paths = list(site.glob(pattern))
        assert paths, pattern
        for path in paths:
            path.write_text(edit(path.read_text()))
    return snakemake(built, "--dry-run", target="all", env=os.environ | {"PYTHONPATH": str(site)})


def test_one_setting_builds_the_first_part_alone(built):
    jobs = planned(snakemake(built, "--dry-run", "--forceall", "--config", "parts=first"))
    assert "manuscript" in jobs and not any("beyond" in rule or "counts" in rule for rule in jobs)
    jobs = planned(snakemake(built, "--dry-run", "--config", "parts=first"))
    assert {"claims", "manuscript"} <= jobs.keys() and not HEAVY & jobs.keys()


def more_code(text):
    return f"{text}\nEDITED = True\n"


def test_comments_styles_tables_the_harness_and_a_new_version_sample_nothing(built, tmp_path):
    (tmp_path / "marco_mcmc-99.dist-info").mkdir()
    about = "Name: marco-mcmc\nVersion: 99\nRequires-Dist: numpy\n"
    (tmp_path / "marco_mcmc-99.dist-info/METADATA").write_text(about)
    edits = {
        "marco_paper/job/*.py": more_code,
        "**/*.py": lambda text: re.sub(r'\A"""', '# A comment.\n"""Reworded. ', text),
        "marco_paper/style.py": more_code,
        "marco_paper/samplers.py": lambda text: text.replace("#0072B2", "#000000"),
        "marco_paper/deblurring/tables.py": more_code,
    }
    output = plan_after(built, tmp_path, edits)
    assert 'and is "99"' in output  # provenance.json states the version
    jobs = planned(output)
    assert {"deblurring_figures", "funnel_figures", "schematic", "deblurring_tables"} <= jobs.keys()
    assert not HEAVY & jobs.keys()


def test_an_edit_reruns_the_jobs_that_import_it_and_says_so(built, tmp_path):
    edits = {"marco_paper/funnel/sampling.py": more_code, "marco/imaging/_deblur.py": more_code}
    output = plan_after(built, tmp_path, edits)
    assert HEAVY & planned(output).keys() == SAMPLING - DEBLURRING | {"restore_photographs"}
    assert "sample_funnel runs again: the code of marco_paper.funnel.sampling changed" in output


def test_a_kernel_or_a_numerical_package_samples_again_and_other_packages_do_not(built, tmp_path):
    for name, requires in (("jaxlib", "numpy"), ("tqdm", "colorama")):
        (tmp_path / f"{name}-99.dist-info").mkdir()
        about = f"Name: {name}\nVersion: 99\nRequires-Dist: {requires}\n"
        (tmp_path / f"{name}-99.dist-info/METADATA").write_text(about)
    output = plan_after(built, tmp_path, {"marco/kernels/*mala.py": more_code})
    for rule in SAMPLING:
        assert re.search(rf"{rule} runs again: .*mala changed; jaxlib was \S+, and is 99", output)
    assert "tqdm" not in output


def requests(folder, *arguments):
    """The resources of each rule."""
    output = snakemake(
        folder, "--dry-run", "--forceall", "--profile", "slurm", *arguments, target="all"
    )
    jobs = re.findall(r"^rule (\w+):\n(?: .*\n)*? +resources: (.*)", output, re.M)
    return {rule: dict(item.split("=", 1) for item in text.split(", ")) for rule, text in jobs}


@pytest.mark.slow
def test_samplers_ask_for_a_gpu_until_one_key_says_cpu_and_larger_problems_for_more(built):
    small = requests(built)
    on_gpus = {rule for rule in small if small[rule].get("gpu") == "1"}
    assert on_gpus == SAMPLING | REPLICATING | {"restore_photographs"}
    assert small["sample_funnel_grid"]["funnel_grid"] == "0"  # a cluster takes them all at once
    assert all(int(small[rule]["mem_mb"]) > 4000 for rule in on_gpus)

    sizes = ["deblurring={size: 512}", "sampling={draws: 40000}"]
    large = requests(built, "--config", "device=cpu", *sizes)
    assert not any("gpu" in asked or "gpu_model" in asked for asked in large.values())
    for rule in ("sample_deblurring", "diagnose_pixels", "sample_funnel_grid"):
        cpu_share = int(small[rule]["mem_mb"]) - 4405 * (rule in on_gpus)
        assert int(large[rule]["mem_mb"]) > cpu_share
        assert int(large[rule]["runtime"]) > int(small[rule]["runtime"])


def test_default_resources_on_the_command_line_go_on_top_of_the_profiles(tmp_path):
    folder = workspace(tmp_path)
    profile = folder / "slurm/config.yaml"
    site = re.sub(r"(?m)^  # ", "  ", profile.read_text())
    profile.write_text(site.replace("  gpu_request", "  tasks: 1\n  gpu_request"))
    asked = requests(folder, "--default-resources", "runtime=3h", "gpu_request=gres")
    sampler, theory = asked["sample_funnel"], asked["theory"]
    assert (sampler["slurm_partition"], theory["slurm_partition"]) == ("gpu", "batch")
    assert (sampler["slurm_account"], sampler["gres"]) == ("my_project", "gpu:a100:1")
    assert not {"gpu", "gpu_model", "tasks"} & sampler.keys()
    assert (theory["runtime"], theory["mem_mb"]) == ("180", "8000")


def test_wrong_settings_of_the_site_are_refused_together(built):
    wrong = ["gpu_partiton=gpu", "account=me", "gpu_type=a100:1", "gpu_request=all"]
    options = ["--profile", "slurm", "--dry-run", "--default-resources", *wrong]
    output = snakemake(built, *options, target="all", check=False)
    for words in ("mean `gpu_partition`?", "mean `slurm_account`?", "type alone", "or `gres`"):
        assert words in output
    assert "Traceback" not in output


def test_without_tex_all_but_the_pdf_is_built_and_the_last_line_is_the_cure(built, tmp_path):
    for program in ("bash", "which"):
        (tmp_path / program).symlink_to(shutil.which(program))
    env = {"PATH": str(tmp_path), "HOME": str(tmp_path), "SLURM_CONF": os.devnull}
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
