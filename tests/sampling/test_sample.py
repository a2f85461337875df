"""`sample` as a service: its result, its storage, its refusals and its warnings."""

import dataclasses
import errno
import json
import subprocess
import sys
from types import SimpleNamespace

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.checks import assert_mean, short_run

import marco
from marco.methods._job import Report
from marco.runtime import _batching, _runtime, _storage
from marco.sampling._convergence import warn_if_unconverged

FUNNEL = marco.models.funnel(2, 0.8)


def funnel_with(**changes):
    return dataclasses.replace(FUNNEL, **changes)


@pytest.mark.slow
def test_result_is_arvizs_with_statistics_and_timings():
    result = short_run(FUNNEL)
    assert list(az.summary(result).index) == ["y", "x[0]", "x[1]"]
    assert result.posterior["x"].shape == (2, 150, 2)
    y = result.posterior["y"].values
    np.testing.assert_allclose(result.sample_stats["lp"], -0.5 * (y / 0.8) ** 2)
    for phase in ("compile", "warmup", "sampling", "conditional"):
        assert result.posterior.attrs[f"{phase}_seconds"] > 0
    alone = short_run(FUNNEL, conditional=False).posterior
    assert list(alone.data_vars) == ["y"]
    np.testing.assert_array_equal(alone["y"], y)
    assert not np.isin(short_run(FUNNEL, seed=1).posterior["y"], y).any()


def test_nested_phases_are_not_counted_twice(monkeypatch):
    ticks = iter([0.0, 1.0, 11.0, 111.0])
    monkeypatch.setattr(_runtime, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    runtime = _runtime.Runtime()
    with runtime.phase("sampling"), runtime.phase("compile"):
        pass
    assert (runtime.seconds["sampling"], runtime.seconds["compile"]) == (101, 10)


@pytest.mark.slow
def test_draws_depend_on_neither_64_bit_nor_cores_nor_batches(monkeypatch):
    model = marco.models.deblurring(np.random.default_rng(0).random((48, 50)) / 20)
    with jax.enable_x64(False):
        first = short_run(model, kernel="rwm").posterior
    monkeypatch.setattr(_runtime, "usable_cores", lambda: 1)
    with jax.enable_x64(True):
        second = short_run(model, kernel="rwm", batch_size=7).posterior
    assert first["y"].dtype == np.float64
    np.testing.assert_array_equal(first["y"], second["y"])
    np.testing.assert_array_equal(first["x"], second["x"])


@pytest.mark.slow
def test_a_callers_32_bit_traces_and_ours_do_not_spoil_each_other():
    scales, order = np.array([0.1, 0.7]), np.array([1, 0])
    model = marco.Model(
        lambda y: -0.5 * jnp.sum((y[order] * scales) ** 2),
        lambda key, y: y * scales,
        lambda key: jax.random.normal(key, (2,)),
    )
    with jax.enable_x64(False):
        traced = jax.jit(model.log_marginal)
        before = traced(jnp.ones(2))
        posterior = short_run(model).posterior
        assert jax.jit(lambda y: model.log_marginal(y))(jnp.ones(2)) == before
    np.testing.assert_array_equal(posterior["x"], posterior["y"].values * scales)


@pytest.mark.parametrize(("shape", "workers"), [((400, 12, 12), 1), ((100, 100), 2)])
def test_batched_factorisations_run_one_at_a_time(shape, workers, monkeypatch):
    monkeypatch.setattr(_runtime, "usable_cores", lambda: 2)
    runtime = _runtime.Runtime()
    _batching.plan(runtime, jnp.linalg.cholesky, np.zeros(shape))
    assert runtime.workers == workers


@pytest.mark.slow
def test_import_changes_no_setting_and_needs_no_extra():
    program = (
        "import sys, jax; before = dict(jax.config.values); import marco;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3;"
        "assert not {'snakemake', 'numpyro', 'marco_paper'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_accelerator_path_sizes_batches_by_memory_and_draws_the_same(monkeypatch):
    """The branch for accelerators, run on the CPU behind a stand-in device."""
    expected, lanes = short_run(FUNNEL).posterior, []
    for memory in (2**24, 2**22):
        stats = {"bytes_limit": memory, "bytes_in_use": 0}
        device = SimpleNamespace(platform="gpu", device_kind="stand-in", memory_stats=stats.copy)
        monkeypatch.setattr(_runtime, "default_device", lambda device=device: device)
        lanes.append(_batching.plan(_runtime.Runtime(), jnp.sin, np.zeros(100))[0])
    assert lanes[0] == 4 * lanes[1] > 4
    found = short_run(FUNNEL).posterior
    assert found.attrs["device"] == "stand-in"
    np.testing.assert_allclose(found["x"], expected["x"], rtol=1e-9)


@pytest.mark.parametrize("method", ["marco", "oneblock", "joint"])
def test_streamed_draws_equal_those_in_memory(tmp_path, method):
    folder = tmp_path / "étude 1"
    kept, streamed = (short_run(FUNNEL, method=method, store=s).posterior for s in (None, folder))
    np.testing.assert_array_equal(kept["x"], streamed["x"])
    manifest = json.loads((folder / "store.json").read_text())
    assert manifest["format_version"] == 1
    for name, file in manifest["variables"].items():
        np.testing.assert_array_equal(np.load(folder / file), kept[name])
    with pytest.raises(ValueError, match="would be overwritten"):
        short_run(FUNNEL, store=folder)
    np.testing.assert_array_equal(np.load(folder / "x.npy"), kept["x"])


def test_variable_names_stay_inside_the_store(tmp_path):
    model = funnel_with(sample_conditional=lambda key, y: {"../up": 2 * y})
    short_run(model, store=tmp_path / "store")
    assert [path.name for path in tmp_path.iterdir()] == ["store"]


def test_full_disk_names_the_file_and_leaves_nothing(tmp_path, monkeypatch):
    real_open = _storage.Path.open

    def full(path, mode="r", *arguments, **options):
        if mode == "r+b":
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_open(path, mode, *arguments, **options)

    monkeypatch.setattr(_storage.Path, "open", full)
    with pytest.raises(OSError, match=r"No space.*x\.npy"):
        short_run(FUNNEL, store=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_oversized_result_is_refused_with_the_way_out(tmp_path):
    huge = marco.models.funnel(10**11, 1.0)
    with pytest.raises(ValueError, match=r"store=.*conditional=False"):
        marco.sample(huge)
    with pytest.raises(ValueError, match="its disk has"):
        marco.sample(huge, store=tmp_path)
    assert short_run(huge, conditional=False).posterior["y"].shape == (2, 150)


@pytest.mark.parametrize(
    ("changes", "options", "error", "words"),
    [
        ({}, {"chains": 0}, ValueError, "`chains` must be at least 1"),
        ({}, {"draws": 10.5}, TypeError, "`draws` must be an integer"),
        ({}, {"warmup": -1}, ValueError, "`warmup`"),
        ({}, {"kernel": "hmc"}, ValueError, "Unknown kernel 'hmc'.*'mala'"),
        ({}, {"method": "gibbs"}, ValueError, "Unknown method.*'oneblock'"),
        ({}, {"stepwise": True}, ValueError, "oneblock"),
        ({"log_joint": None}, {"method": "joint"}, ValueError, "log_joint"),
        ({"log_joint": lambda x, y: x}, {"method": "joint"}, ValueError, "`log_joint`.*scalar"),
        ({"log_marginal": lambda y: y[None]}, {}, ValueError, r"scalar.*shape \(1,\)"),
        ({"log_marginal": lambda y: None}, {}, ValueError, "scalar"),
        ({"log_marginal": lambda y: y * jnp.nan}, {}, ValueError, "not finite at any"),
        ({"log_marginal": lambda y: -np.square(y)}, {}, TypeError, "cannot trace `log_marginal`"),
        ({"log_marginal": lambda y: jnp.sqrt(0 * y)}, {}, ValueError, "gradient"),
        ({"init": lambda key: jnp.arange(2)}, {}, TypeError, "int"),
        ({"sample_conditional": lambda key, y: None}, {}, ValueError, "no array"),
        ({"sample_conditional": lambda key, y: {"y": y}}, {}, ValueError, "Two variables"),
        ({"sample_conditional": lambda key, y: {"draw": y}}, {}, ValueError, "axis"),
        ({"sample_conditional": lambda key, y: y > 0}, {"method": "joint"}, ValueError, "bool"),
    ],
)
def test_bad_input_is_named(changes, options, error, words):
    with pytest.raises(error, match=words):
        marco.sample(funnel_with(**changes), **options)


def test_starts_outside_the_support_are_drawn_again():
    gamma = funnel_with(log_marginal=lambda y: 2 * jnp.log(y) - y)  # NaN for half of the starts
    assert_mean(marco.sample(gamma, kernel="rwm", chains=8, draws=3000).posterior["y"], 3)


def test_unconverged_run_warns():
    with pytest.warns(marco.ConvergenceWarning, match="R-hat is .* for `y`"):
        marco.sample(FUNNEL, kernel="mala", chains=2, warmup=0, draws=50, conditional=False)


def test_conditional_that_is_not_finite_warns():
    model = funnel_with(sample_conditional=lambda key, y: jnp.log(y))
    with pytest.warns(marco.ConvergenceWarning, match="`x` has draws that are not finite"):
        marco.sample(model, kernel="mala", chains=2, warmup=50, draws=150)


def test_progress_shows_on_long_runs_alone(capsys, monkeypatch):
    monkeypatch.setattr(_runtime, "QUIET_SECONDS", 1e9)
    short_run(FUNNEL)
    assert not capsys.readouterr().err
    monkeypatch.setattr(_runtime, "QUIET_SECONDS", 0)
    short_run(FUNNEL)
    assert "sampling: 100%" in capsys.readouterr().err
    short_run(FUNNEL, progress=False)
    assert not capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_many_short_independent_coordinates_do_not_warn_by_chance():
    x = np.random.default_rng(0).normal(size=(2, 250, 2000))
    assert marco.diagnose(x).rhat.max() > 1.01
    warn_if_unconverged({}, {"x": x}, False, Report("", "", []))
    x[0, :, 7] += 1
    with pytest.warns(marco.ConvergenceWarning, match="R-hat is .* for `x`"):
        warn_if_unconverged({}, {"x": x}, False, Report("", "", []))


@pytest.mark.filterwarnings("error")
def test_one_stuck_element_among_thousands_warns_if_x_is_a_chain():
    x = np.random.default_rng(0).normal(size=(4, 1000, 3000))
    chain = Report("", "", [], x_is_a_chain=True)
    warn_if_unconverged({}, {"x": x}, False, chain)
    x[0, :, 1234] += 1
    with pytest.warns(marco.ConvergenceWarning, match="R-hat is .* for `x`"):
        warn_if_unconverged({}, {"x": x}, False, chain)
