"""What 023de4f stored opens whole, and today's output folder still holds all that its did."""

import csv
import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import marco
from marco_paper import runs
from marco_paper.errors import StudyError
from marco_paper.theory.store import load_tables

SAMPLERS = ["joint", "oneblock", "marco"]
WITH_BATCHED = [*SAMPLERS, "oneblock_batched"]
PARAMETERS = ["log_s1", "log_s2", "atanh_rho"]

# Each stored kind, with the samplers that have one. The fixtures hold MarCo's.
KINDS = {
    "data/deblurring.npz": ["marco"],
    "diagnostics/deblurring/{}.npz": SAMPLERS,
    "runs/calibration.npz": ["marco"],
    "runs/deblurring/{}.npz": [*WITH_BATCHED, "marco_auto"],
    "runs/funnel/demonstration/{}.npz": WITH_BATCHED,
    "runs/funnel/scaling/{}_seed0.npz": SAMPLERS,
    "runs/recovery.npz": ["marco"],
    "runs/restoration.npz": ["marco"],
    "runs/theory.npz": ["marco"],
}

PLOTS = """
calibration/ranks calibration/recovery deblurring/ess_mcse_violins deblurring/images
deblurring/kernel_comparison funnel_scaling/scaling restoration/photographs schematic
theory/distances theory/gain theory/mixing theory/peskun toy_examples/devils_funnel/joint/samples
toy_examples/devils_funnel/marco/samples toy_examples/devils_funnel/oneblock/samples
"""
SECTIONS = "calibration claims deblurring errata fast funnel restoration theory"

# The columns of each CSV under figures/.
PARAMETER_COLUMNS = "sampler parameter rhat ess ess_tail ess_per_sec mean sd mcse truth"
COLUMNS = {
    "deblurring/blur_parameter_metrics": PARAMETER_COLUMNS,
    "deblurring/kernel_comparison": f"{PARAMETER_COLUMNS} mean_difference_in_mcse kernel",
    "deblurring/sampler_timings": """sampler sampling_seconds conditional_seconds total_seconds
        warmup_seconds compile_seconds acceptance device""",
    "deblurring/pixel_metrics": """sampler draws ess_min ess_median ess_max ess_tail_median
        mcse_median rhat_max ess_per_sec_median marco_ess_ratio marco_ess_per_sec_ratio psnr
        coverage""",
    "funnel_scaling/runs": """sampler sigma dim seed x_ess_min x_ess_tail_min x_rhat_max y_rhat
        rhat_max y_ess y_mean y_sd acceptance""",
    "restoration/scores": "image fit s1 s1_sd s2 s2_sd rho rho_sd rhat gain_db coverage",
} | {
    f"toy_examples/devils_funnel/{sampler}/metrics": """sampler x_rhat y_rhat x_ess y_ess
        x_ess_per_sec y_ess_per_sec x_ess_tail y_ess_tail y_mean y_sd acceptance total_seconds
        device"""
    for sampler in WITH_BATCHED
}

CLAIMS = """
reversibility variance_bound gap_mixing_bound factorisation total_variation mixing_time isoperimetry
hessian_identity curvature condition_number warm_start mixing_bound mixing_growth peskun_order
spectral_gap spectral_gap_strict asymptotic_variance funnel_potential funnel_condition
funnel_log_concavity joint_rhat blur_ess blur_ess_per_second pixel_ess pixel_ess_over_joint
pixel_mcse pixel_ess_ratio pixel_ess_per_second_ratio timings timing_order conditional_time_ratio
same_y_chain funnel_rhat funnel_ess_ratio funnel_ess_per_second_ratio funnel_ess_over_joint
funnel_ess_per_second_over_joint scaling_best scaling_ess_ratio scaling_ess_over_joint
scaling_fragility scaling_daggers
"""


def with_numpy(path):
    with np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
    return json.loads(arrays.pop("header").item()), arrays


def read_json(path):
    return json.loads(path.read_text("utf-8"))


def assert_contains(found, expected):
    """All of `expected` is in `found`, but for format versions, which a migration may raise."""
    if isinstance(expected, dict):
        for key in expected.keys() - {"format_version"}:
            assert_contains(found[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_contains(*pair)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


def assert_diagnostics(arrays, name):
    found = marco.diagnose(arrays[name])
    fields = {"rhat": "rhat", "ess": "ess_bulk", "ess_tail": "ess_tail", "mcse": "mcse_mean"}
    for suffix, field in fields.items():
        np.testing.assert_allclose(arrays[f"{name}_{suffix}"], getattr(found, field), rtol=1e-5)


@pytest.fixture(scope="module")
def old(released, tmp_path_factory):
    folder = tmp_path_factory.mktemp("old")
    with zipfile.ZipFile(released / "runs.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.mark.parametrize("kind", KINDS)
def test_an_old_run_opens_whole(old, kind):
    path = old / kind.format("marco")
    header, arrays = with_numpy(path)
    assert header["format_version"] == 1 and arrays
    run = runs.load(path)
    assert_contains(run.header, header)
    assert_contains(run.arrays, arrays)


def test_old_runs_open_by_sampler_and_as_tables(old):
    run = runs.load_by_sampler([old / "runs/deblurring/marco.npz"])["marco"]
    assert run.total_seconds == run.header["sampling_seconds"] + run.header["conditional_seconds"]
    tables = load_tables(old / "runs/theory.npz")
    for key, column in with_numpy(old / "runs/theory.npz")[1].items():
        table, name = key.split(".")
        np.testing.assert_array_equal(tables[table][name], column)


def test_version_999_is_refused_by_name(old, tmp_path):
    header, arrays = with_numpy(old / "runs/deblurring/marco.npz")
    np.savez(tmp_path / "later.npz", header=json.dumps(header | {"format_version": 999}), **arrays)
    with pytest.raises(StudyError) as refusal:
        runs.load(tmp_path / "later.npz")
    assert "later.npz" in str(refusal.value)
    assert "999" in str(refusal.value).replace(str(tmp_path), "")


def test_an_old_store_opens_whole(released):
    manifest = read_json(released / "store/store.json")
    assert manifest["format_version"] == 1
    x, y = (released / "store" / manifest["variables"][name] for name in "xy")
    assert (np.load(x).shape, np.load(y).shape) == ((2, 20, 3), (2, 20))
    np.testing.assert_array_equal(runs.map_draws(x), np.load(x))
    assert np.isfinite(marco.diagnose(np.load(x, mmap_mode="r")).rhat).all()


def test_an_old_summary_opens_whole(released):
    summary = read_json(released / "summary.json")
    assert (summary["format_version"], summary["shape"]) == (1, [48, 40])
    assert [entry["kind"] for entry in summary["warnings"]] == [
        "not_converged",
        "barely_identified",
    ]
    s1, rho = summary["parameters"]["s1"], summary["parameters"]["rho"]
    assert s1["q025"] < s1["mean"] < s1["q975"]
    assert (rho["mean"], rho["fixed"], rho["rhat"], rho["ess"]) == (0, True, None, None)


@pytest.fixture(scope="module")
def out(command, tmp_path_factory):
    """The output folder of today's smoke build."""
    if folder := os.environ.get("MARCO_SMOKE_OUTPUT"):
        return Path(folder)
    folder = tmp_path_factory.mktemp("study")
    command("marco-paper", folder, "--smoke", "--cores", 2, cwd=folder)
    return folder / "results/smoke"


@pytest.fixture(scope="module")
def config(out):
    return read_json(out / "provenance.json")["config"]


def table(out, name):
    return pd.read_csv(out / f"figures/{name}.csv")


@pytest.mark.parametrize("which", ["old", "out"])
def test_stored_arrays_keep_their_meanings(which, request):
    folder = request.getfixturevalue(which)
    settings, data = runs.load(folder / "data/deblurring.npz")
    s1, s2, rho = (settings["blur"][name] for name in ("s1", "s2", "rho"))
    np.testing.assert_allclose(data["true_y"], [np.log(s1), np.log(s2), np.arctanh(rho)])
    noise = data["observed"] - marco.models.blur(data["sharp"], s1, s2, rho)
    assert np.sqrt(np.mean(noise**2)) == pytest.approx(settings["noise_sd"], rel=0.5)

    header, arrays = runs.load(folder / "runs/deblurring/marco.npz")
    assert arrays["y"].shape == (header["chains"], header["draws"], 3)
    assert_diagnostics(arrays, "y")
    pixels = runs.load(folder / "diagnostics/deblurring/marco.npz").arrays
    assert pixels["x_mean"].shape == pixels["x_sd"].shape == (settings["size"],) * 2
    assert pixels["x_mean"].mean() == pytest.approx(data["observed"].mean(), abs=0.01)

    funnel = runs.load(folder / "runs/funnel/demonstration/marco.npz").arrays
    assert_diagnostics(funnel, "x")
    assert_diagnostics(funnel, "y")
    header, ranks = runs.load(folder / "runs/calibration.npz")
    assert ranks["marco"].shape[1] == header["replicates"]
    assert 0 <= ranks["marco"].min() < ranks["marco"].max() <= header["kept"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_run_has_all_that_an_old_one_has(old, out, config, kind):
    old_header, old_arrays = with_numpy(old / kind.format("marco"))
    seed = config["funnel"]["scaling"]["seeds"][0]
    for sampler in KINDS[kind]:
        header, arrays = with_numpy(out / kind.format(sampler).replace("seed0", f"seed{seed}"))
        assert header.keys() >= old_header.keys()
        assert header.get("sampler", sampler) == sampler
        for name, array in old_arrays.items():
            assert arrays[name].ndim == array.ndim, name


def test_the_manuscript_the_plots_and_the_sections(out):
    assert r"\begin{document}" in (out / "paper.tex").read_text("utf-8")
    pdfs = [f"figures/{name}.pdf" for name in PLOTS.split()]
    for name in pdfs + (["paper.pdf"] if shutil.which("pdflatex") else []):
        assert (out / name).read_bytes().startswith(b"%PDF"), name
    for name in SECTIONS.split():
        assert read_json(out / f"sections/{name}.json").keys()
    assert list((out / "logs").rglob("*.log"))


@pytest.mark.parametrize("name", COLUMNS)
def test_a_csv_has_its_columns(out, name):
    found, columns = table(out, name), COLUMNS[name].split()
    assert found.columns[0] == columns[0]
    assert set(found) >= set(columns) and len(found)


def test_the_blur_parameters_tables(out):
    rows = table(out, "deblurring/blur_parameter_metrics")
    seconds = table(out, "deblurring/sampler_timings").set_index("sampler")["sampling_seconds"]
    assert list(seconds.index[:4]) == ["joint", "marco", "oneblock", "oneblock_batched"]
    for first, sampler in ((0, "joint"), (3, "marco"), (6, "oneblock")):
        own = rows[first : first + 3]
        y = runs.load(out / f"runs/deblurring/{sampler}.npz").arrays["y"]
        assert (list(own["sampler"]), list(own["parameter"])) == ([sampler] * 3, PARAMETERS)
        found = marco.diagnose(y)
        expected = [found.rhat, found.ess_bulk, found.ess_tail, y.mean(axis=(0, 1))]
        np.testing.assert_allclose(own[["rhat", "ess", "ess_tail", "mean"]].T, expected, rtol=1e-5)
        np.testing.assert_allclose(own["ess_per_sec"], own["ess"] / seconds[sampler], rtol=0.5)

    compared = table(out, "deblurring/kernel_comparison")[:6]
    assert list(compared["sampler"]) == ["marco"] * 3 + ["marco_auto"] * 3
    assert list(compared["parameter"]) == PARAMETERS * 2
    np.testing.assert_allclose(compared["ess"][:3], rows["ess"][3:6], rtol=1e-5)


def test_the_pixels_table(out):
    rows = table(out, "deblurring/pixel_metrics").set_index("sampler")
    assert list(rows.index[:4]) == WITH_BATCHED
    for sampler in SAMPLERS:
        ess = runs.load(out / f"diagnostics/deblurring/{sampler}.npz").arrays["x_ess"]
        found = [rows.loc[sampler, f"ess_{name}"] for name in ("min", "median", "max")]
        np.testing.assert_allclose(found, np.quantile(ess, [0, 0.5, 1]), rtol=1e-5)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_funnels_table(out, config, sampler):
    (row,) = table(out, f"toy_examples/devils_funnel/{sampler}/metrics").to_dict("records")
    draws = runs.load(out / f"runs/funnel/demonstration/{sampler}.npz").arrays
    for name in "xy":
        assert draws[name].shape == (config["sampling"]["chains"], config["sampling"]["draws"])
        found = marco.diagnose(draws[name])
        assert row[f"{name}_rhat"] == pytest.approx(float(found.rhat), rel=1e-5)
        assert row[f"{name}_ess"] == pytest.approx(float(found.ess_bulk), rel=1e-5)
        rate = row[f"{name}_ess"] / row["total_seconds"]
        assert row[f"{name}_ess_per_sec"] == pytest.approx(rate, rel=0.5)
    if sampler != "joint":  # which does not converge
        sigma = config["funnel"]["demonstration"]["sigma"]
        assert abs(row["y_mean"]) < 6 * sigma / np.sqrt(row["y_ess"])
        assert row["y_sd"] == pytest.approx(sigma, rel=0.5)


def test_the_scaling_tables(out, config):
    grid, rows = config["funnel"]["scaling"], table(out, "funnel_scaling/runs")
    for sigma in grid["sigmas"]:
        least = table(out, f"funnel_scaling/generated/min_ess_x_sigma_{sigma:g}")
        assert list(least["sampler"][:3]) == SAMPLERS
        for index, sampler in enumerate(SAMPLERS):
            for dim in grid["dims"]:
                cell = rows[(rows.sampler == sampler) & (rows.sigma == sigma) & (rows.dim == dim)]
                assert sorted(cell["seed"]) == sorted(grid["seeds"])
                assert least[f"d{dim}"][index] == pytest.approx(cell["x_ess_min"].mean(), rel=1e-5)
                assert set(least) >= {f"d{dim}_tail", f"d{dim}_rhat"}


def test_the_claims(out):
    with (out / "claims.csv").open(encoding="utf-8", newline="") as file:
        rows = {row["id"]: row for row in csv.DictReader(file)}
    for name in CLAIMS.split():
        assert all(rows[name][column] for column in ("claim", "paper", "measured", "rule")), name
        assert rows[name]["verdict"] in ("reproduced", "not reproduced", "hardware-dependent")
    # These two are exact at any size, and the smoke build cannot test the third.
    assert rows["peskun_order"]["verdict"] == "reproduced"
    assert rows["funnel_potential"]["verdict"] == "not reproduced"
    assert rows["pixel_ess_ratio"]["verdict"] == "not reproduced"
    assert rows["pixel_ess_ratio"]["measured"].startswith("not tested")


def test_the_provenance(out, config):
    record = read_json(out / "provenance.json")
    assert record["format_version"] >= 1
    assert record.keys() >= {"version", "commit", "modified"}
    assert record["packages"].keys() >= {"python", "jax", "blackjax", "numpy", "snakemake"}
    assert config["smoke"] is True
    assert record["seeds"]["deblurring.seed"] == config["deblurring"]["seed"]
    assert record["seeds"]["funnel.scaling.seeds"] == config["funnel"]["scaling"]["seeds"]
    (job,) = (job for job in record["jobs"].values() if "runs/theory.npz" in job["outputs"])
    assert job["rule"] == "theory" and job["device"]
    assert 0 < job["seconds"] < 36000 and 0 < job["cpu_seconds"] < 36000
    assert 20 < job["peak_memory_mb"] < 20000
