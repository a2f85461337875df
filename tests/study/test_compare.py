"""`marco-paper --compare` passes what differs by chance or by rounding, and nothing else."""

import shutil
import sys
import zipfile
from dataclasses import replace

import jax
import numpy as np
import pytest
from workflow.support import ROOT

import marco
from marco_paper import cli, runs
from marco_paper.compare import _estimates, _judge
from marco_paper.compare._pixel_variance import log_pixel_variance
from marco_paper.files import read_json, write_json
from marco_paper.sampling import run_sampler


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for name, path in {"1": "workflow/023de4f", "2": "compatibility/de3833c/smoke"}.items():
        with zipfile.ZipFile(ROOT / f"tests/{path}.zip") as archive:
            archive.extractall(folder / name)
    return folder / "1", folder / "2"


@pytest.fixture
def copy(released, tmp_path):
    return shutil.copytree(released[1], tmp_path / "é 1")


@pytest.fixture
def compare(monkeypatch, capsys):
    def run(*folders):
        monkeypatch.setattr(sys, "argv", ["marco-paper", "--compare", *map(str, folders)])
        monkeypatch.setenv("JAX_PLATFORMS", "cpu")
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, capsys.readouterr().out

    return run


def edit(path, name, change):
    header, arrays = runs.load(path)
    runs.save(path, header, arrays | {name: change(arrays[name])})


def test_the_two_releases_agree_on_what_they_share(released, compare):
    code, report = compare(*released)
    assert code == 0
    assert 'commit: "023de4f' in report and "runs/beyond/counts/laplace" in report


def test_rounding_times_and_verdicts_are_shown_and_not_judged(released, copy, compare):
    edit(copy / "data/deblurring.npz", "observed", lambda values: values * (1 + 1e-12))
    provenance = read_json(copy / "provenance.json")
    provenance["jobs"]["theory"]["seconds"], provenance["packages"]["jax"] = 9000, "99"
    write_json(copy / "provenance.json", provenance)
    claims = (copy / "claims.csv").read_text("utf-8")
    (copy / "claims.csv").write_text(claims.replace(",reproduced", ",not reproduced", 1), "utf-8")
    code, report = compare(released[1], copy)
    assert code == 0
    for words in ("against 9000.0", 'against "99"', 'reversibility: "reproduced" against "not'):
        assert words in report


def test_each_wrong_result_is_named(released, copy, compare):
    faults = {
        "data/deblurring: observed": ("data/deblurring", "observed", lambda x: x + 1e-4),
        "theory: peskun.gap_ratio": ("runs/theory", "peskun.gap_ratio", lambda x: x * 1.0001),
        "marco: log of the pixels' var": (
            "diagnostics/deblurring/marco",
            "x_sd",
            lambda x: x * 1.1**0.5,
        ),
        "oneblock: pixel means": (
            "diagnostics/deblurring/oneblock",
            "x_mean",
            lambda x: x * np.nan,
        ),
        "marco_auto: mean of y": ("runs/deblurring/marco_auto", "y", lambda y: y + 0.1),
    }
    for name, array, change in faults.values():
        edit(copy / f"{name}.npz", array, change)
    code, report = compare(released[1], copy)
    found = report.partition("Results that differ:\n")[2].partition("\n\n")[0].splitlines()
    assert code == 1 and len(found) == len(faults)
    assert all(any(fault in line for line in found) for fault in faults)


def test_another_problem_never_agrees_and_a_broken_folder_is_named(released, copy, compare):
    provenance = read_json(copy / "provenance.json")
    provenance["config"]["deblurring"]["prior_sd"] = 0.0626
    write_json(copy / "provenance.json", provenance)
    code, report = compare(released[1], copy)
    assert code == 1 and "different problems (deblurring.prior_sd)" in report
    assert "has no provenance.json" in compare(copy / "runs", copy)[0]
    (copy / "runs/calibration.npz").unlink()
    assert "calibration.npz is missing" in compare(copy, copy)[0]


def test_chains_of_one_law_seldom_disagree_however_slowly_they_mix():
    rng = np.random.default_rng(0)

    def estimate(memory, shift=0.0):
        draws = rng.standard_normal((4, 400))
        for step in range(1, 400):
            draws[:, step] = memory * draws[:, step - 1] + (1 - memory**2) ** 0.5 * draws[:, step]
        return _estimates.moments(draws + shift)["mean"]

    for memory in (0.0, 0.8, 0.999):
        pairs = [_judge.Pair("", estimate(memory), estimate(memory)) for _ in range(30)]
        assert not list(_judge.disagreements(pairs))
    assert list(_judge.disagreements([_judge.Pair("", estimate(0), estimate(0, 0.3))]))


@pytest.mark.whole
@pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning")
@pytest.mark.parametrize("sampler", ["marco", "oneblock"])
def test_the_pixel_variances_error_is_its_spread_over_keys_and_sees_a_tenth(released, sampler):
    observed = runs.load(released[1] / "data/deblurring.npz").arrays["observed"]
    right = marco.models.deblurring(observed)

    def too_wide(key, y):
        one, two, three = (right.sample_conditional(part, y) for part in jax.random.split(key, 3))
        return one + 0.05**0.5 * (two - three)

    def estimate(model, seed, draws=100):
        sizes = {"chains": 4, "warmup": 150, "draws": draws}
        (header, arrays), x = run_sampler(model, sampler, seed, sizes)
        header["settings"] = {"noise_sd": 0.01, "prior_sd": 0.0625}
        run = runs.Run(header, arrays | {"x_sd": x.std((0, 1), float, ddof=1)})
        return log_pixel_variance(observed, run, False)

    values, errors = np.transpose([estimate(right, seed)[:2] for seed in range(40)])
    assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=3 / np.sqrt(2 * 39))
    wrong = estimate(replace(right, sample_conditional=too_wide), 40, 400)
    assert list(_judge.disagreements([_judge.Pair("", estimate(right, 41, 400), wrong)]))
