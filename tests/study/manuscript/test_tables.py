"""The CSV contract and the prose, from made-up runs whose right summaries are known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from workflow.support import ROOT, configured

from marco_paper import runs
from marco_paper.deblurring import fast
from marco_paper.deblurring import tables as deblurring
from marco_paper.deblurring.figures import violins
from marco_paper.files import read_json
from marco_paper.funnel import tables as funnel
from marco_paper.manuscript.render import render
from marco_paper.samplers import BATCHED, FAST, SAMPLERS

ESS = {"joint": 20.0, "oneblock": 12_000.0, "marco": 30_000.0, BATCHED: 12_000.0, FAST: 31_000.0}
SECONDS = {"joint": (40, 0), "oneblock": (4, 16), "marco": (4, 6), BATCHED: (4, 4), FAST: (1, 0)}
CPU_WAIT, TIMINGS = {}, {}
Y = np.random.default_rng(0).standard_normal((2, 50, 3))


def header(sampler, **more):
    chain, conditional = SECONDS[sampler]
    return {
        **{"sampler": sampler, "chains": 8, "draws": 4000, "acceptance": 0.57, "device": "a CPU"},
        **{"sampling_seconds": chain, "conditional_seconds": conditional, "kernel": "mala"},
        **{"warmup_seconds": 100, "compile_seconds": 100, "kernel_reason": "100% asked_for"},
        "cpu_wait": CPU_WAIT.get(sampler, 0.0),
        **more,
    }


def diagnostics(name, ess, rhat):
    ess = np.asarray(ess)
    values = {"ess": ess, "ess_tail": ess / 2, "rhat": rhat + 0 * ess, "mcse": 0.01 + 0 * ess}
    return {f"{name}_{key}": value for key, value in values.items()}


def section(name, path):
    (template,) = ROOT.glob(f"paper/sections/*_{name}.tex.j2")
    return " ".join(render(template, read_json(path) | {"config": configured()}).split())


def deblurring_files(folder, joint_rhat=1.3, joint_device="a CPU", fast_shift=0.0):
    sharp = np.zeros((2, 2))
    data = {"sharp": sharp, "observed": sharp + 0.1, "true_y": np.zeros(3)}
    runs.save(folder / "data.npz", {}, data)
    for name in ESS:
        rhat = joint_rhat if name == "joint" else 1.0
        about = header(name, device=joint_device if name == "joint" else "a CPU")
        about |= {"timings": TIMINGS} if name == BATCHED else {}
        y = {"y": Y + fast_shift * (name == FAST)}
        runs.save(
            folder / f"{name}.npz", about, y | diagnostics("y", ESS[name] * np.r_[1, 2, 3], rhat)
        )
        x = {"x_mean": sharp + 0.01, "x_sd": np.array([[1, 1], [1, 0.001]])}
        x |= diagnostics("x", ESS[name] * np.array([[0.5, 1], [1, 3]]), rhat)
        runs.save(folder / f"{name}_pixels.npz", about, x)
    to = SimpleNamespace(**{k: folder / k for k in ("parameters", "timings", "pixels", "section")})
    chains = [folder / f"{name}.npz" for name in (*SAMPLERS, BATCHED)]
    pixels = [folder / f"{name}_pixels.npz" for name in SAMPLERS]
    deblurring.write_tables(folder / "data.npz", chains, pixels, to)
    return to


def test_the_deblurring_tables_keep_the_papers_rows_and_columns(tmp_path):
    to = deblurring_files(tmp_path)
    parameters, timings = pd.read_csv(to.parameters), pd.read_csv(to.timings)
    assert parameters.columns[0] == timings.columns[0] == "sampler"
    assert parameters["ess"][:6].tolist() == [20, 40, 60, 30_000, 60_000, 90_000]
    assert parameters["rhat"][:6].tolist() == [1.3] * 3 + [1] * 3
    assert parameters["ess_per_sec"][3] == 30_000 / 4
    assert timings["sampling_seconds"][:2].tolist() == [40, 4]

    pixels = pd.read_csv(to.pixels, index_col="sampler")
    assert pixels["marco_ess_ratio"].tolist() == [1500, 2.5, 1, 2.5]
    assert pixels["marco_ess_per_sec_ratio"].tolist() == [6000, 5, 1, 2]
    assert pixels.loc["marco", ["psnr", "coverage"]].tolist() == [40, 0.75]


@pytest.mark.parametrize("rhat", [1.3, 1.005])
def test_daggers_and_prose_follow_rhat(tmp_path, rhat):
    text = section("deblurring", deblurring_files(tmp_path, joint_rhat=rhat).section)
    assert (r"\Joint has not converged" in text) == (r"\unconverged" in text) == (rhat > 1.01)


@pytest.mark.parametrize(("rhat", "shaded"), [(1.3, "30{,}000"), (1.005, "99{,}000")])
def test_the_highest_converged_value_is_shaded(tmp_path, monkeypatch, rhat, shaded):
    monkeypatch.setitem(ESS, "joint", 99_000.0)
    text = section("deblurring", deblurring_files(tmp_path, joint_rhat=rhat).section)
    assert rf"\best{{\ensuremath{{{shaded}}}}}" in text
    assert (r"\best{\ensuremath{99{,}000}}" in text) == (rhat < 1.01)


@pytest.mark.parametrize("device", ["a CPU", "a GPU"])
def test_times_from_different_devices_come_with_a_warning(tmp_path, device):
    text = section("deblurring", deblurring_files(tmp_path, joint_device=device).section)
    assert (r"\mixeddevices{a GPU and a CPU}" in text) == (device == "a GPU")


@pytest.mark.parametrize("wait", [0.02, 0.4])
def test_times_from_a_busy_machine_are_marked(tmp_path, monkeypatch, wait):
    monkeypatch.setitem(CPU_WAIT, "oneblock", wait)
    to = deblurring_files(tmp_path)
    assert pd.read_csv(to.timings)["seconds_contended"].tolist() == [0, 0, wait > 0.1, 0]
    text = section("deblurring", to.section)
    marked = r"\ensuremath{20.0}\rlap{\textsuperscript{\ddag}}"
    assert (r"\busymachine" in text) == (marked in text) == (wait > 0.1)


def test_every_table_takes_the_times_of_the_one_job_that_timed_all(tmp_path, monkeypatch):
    monkeypatch.setitem(TIMINGS, "marco", {"sampling_seconds": 2, "conditional_seconds": 3})
    to = deblurring_files(tmp_path)
    times = pd.read_csv(to.timings, index_col="sampler").loc["marco"]
    assert times[["total_seconds", "seconds_with_storage"]].tolist() == [5, 10]
    assert pd.read_csv(to.parameters)["ess_per_sec"][3] == 30_000 / 2
    assert pd.read_csv(to.pixels)["marco_ess_per_sec_ratio"][1] == 2.5 * 20 / 5


def test_a_stuck_sampler_is_still_reported_and_drawn(tmp_path, monkeypatch):
    monkeypatch.setitem(ESS, "joint", 0.0)
    assert r"\infty" in section("deblurring", deblurring_files(tmp_path, np.inf).section)
    figure = violins(runs.load_by_sampler(tmp_path / f"{name}_pixels.npz" for name in SAMPLERS))
    assert "†" in figure.axes[0].get_xticklabels()[0].get_text()


@pytest.mark.parametrize(("errors", "words"), [(3, "The two agree"), (5, "The two disagree")])
def test_the_kernels_are_compared_in_standard_errors(tmp_path, errors, words):
    deblurring_files(tmp_path, fast_shift=errors * np.hypot(0.01, 0.01))
    to = SimpleNamespace(table=tmp_path / "t", figure=tmp_path / "f.pdf", section=tmp_path / "s")
    fast.write_comparison(
        tmp_path / "data.npz", [tmp_path / f"{n}.npz" for n in ("marco", FAST)], to
    )
    found = pd.read_csv(to.table)["mean_difference_in_mcse"][3:]
    np.testing.assert_allclose(found, errors)
    assert words in section("fast", to.section)
    assert r"100\% asked\_for" in section("fast", to.section)


def test_the_scaling_table_averages_each_runs_minimum_and_one_seed_earns_the_dagger(tmp_path):
    shown, grid = [], []
    for name in (*SAMPLERS, BATCHED):
        shown.append(tmp_path / f"{name}.npz")
        arrays = diagnostics("x", ESS[name], 1.0) | diagnostics("y", 100.0, 1.0)
        runs.save(shown[-1], header(name), arrays | {"y": Y[..., 0]})
    funnels = [{"sigma": s, "dim": d, "acceptance": 0.5} for s in (3.0, 1.0) for d in (16, 4)]
    for name, seed in ((name, seed) for name in SAMPLERS for seed in (0, 1)):
        arrays = {}
        for i, cell in enumerate(funnels):
            lowest = ESS[name] + 100 * cell["sigma"] + cell["dim"] + 2 * seed
            y_rhat = 1.2 if (name, seed, i) == ("joint", 1, 0) else 1.0
            found = diagnostics("x", [9e9, lowest], 1.0) | diagnostics("y", 100.0, y_rhat)
            arrays |= {f"{i}/{key}": value for key, value in (found | {"y": Y[..., 0]}).items()}
        grid.append(tmp_path / f"{name}{seed}.npz")
        runs.save(grid[-1], {"sampler": name, "seed": seed, "funnels": funnels}, arrays)
    to = SimpleNamespace(
        metrics=[path.with_suffix(".csv") for path in shown],
        min_ess=[tmp_path / "3.csv", tmp_path / "1.csv"],
        runs=tmp_path / "runs.csv",
        section=tmp_path / "section",
    )

    funnel.write_tables(shown, grid, to)

    table = pd.read_csv(tmp_path / "3.csv")
    assert table["sampler"].tolist() == ["joint", "oneblock", "marco"]
    assert table["d16"].tolist() == [337, 12_317, 30_317]
    assert pd.read_csv(tmp_path / "1.csv")["d4"].tolist() == [125, 12_105, 30_105]
    metrics = pd.read_csv(tmp_path / "marco.csv").iloc[0]
    assert metrics[["x_ess", "x_ess_per_sec", "y_ess_per_sec"]].tolist() == [30_000, 3000, 10]
    text = section("funnel", to.section)
    assert r"\ensuremath{337}\unconverged" in text
    assert text.count(r"\unconverged") == 2  # its bulk and its tail ESS
