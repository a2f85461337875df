"""Outputs appear whole or not at all, and a damaged one is named."""

import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from marco_paper import runs
from marco_paper.deblurring.pixels import moments
from marco_paper.deblurring.sampling import sample
from marco_paper.errors import StudyError
from marco_paper.files import atomic, read_json, write_csv, write_json, write_text


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "table.csv"
    write_text(path, "old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as partial:
        partial.write_text("half of the n")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_running_out_of_room_names_the_file(tmp_path):
    code = (
        "import resource, sys, numpy; from marco_paper import runs; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)); "
        "runs.save(sys.argv[1], {}, {'y': numpy.zeros(10_000)})"
    )
    path = tmp_path / "marco.npz"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert f"StudyError: Cannot write {path}: " in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_draws_that_would_not_fit_are_refused_before_sampling(tmp_path, monkeypatch):
    data = tmp_path / "data.npz"
    runs.save(data, {"noise_sd": 0.01, "seed": 0}, {"observed": np.zeros((128, 128))})
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=10**9))
    sizes = {"chains": 8, "warmup": 4000, "draws": 4000}
    with pytest.raises(StudyError, match=r"marco_x.npy: the draws take 2,097 MB, and 1,000 MB"):
        sample(data, "marco", sizes, 0.0625, tmp_path / "marco.npz", tmp_path / "marco_x.npy")
    assert list(tmp_path.iterdir()) == [data]


def test_a_run_comes_back_with_its_settings_and_version(tmp_path):
    runs.save(tmp_path / "run.npz", {"seed": np.int64(3)}, {"y": np.arange(4.0)})
    header, arrays = runs.load(tmp_path / "run.npz")
    assert header == {"seed": 3, "format_version": 1}
    np.testing.assert_equal(arrays, {"y": np.arange(4.0)})


def test_another_format_version_is_refused(tmp_path):
    np.savez(tmp_path / "run.npz", header='{"format_version": 99}')
    with pytest.raises(StudyError, match=r"run.npz has format version 99"):
        runs.load(tmp_path / "run.npz")


@pytest.mark.parametrize("kept", [0, 0.001, 0.05, 0.5, 0.99])
@pytest.mark.parametrize(
    ("name", "write", "read"),
    [
        ("run.npz", lambda path, y: runs.save(path, {}, {"y": y}), runs.load),
        ("x.npy", np.save, runs.map_draws),
        ("values.json", write_json, read_json),
    ],
)
def test_a_truncated_file_is_named(tmp_path, name, write, read, kept):
    path = tmp_path / name
    write(path, np.arange(200.0))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(StudyError, match=re.escape(f"{path} is truncated or damaged")):
        read(path)


def test_csv_numbers_are_plain_decimals(tmp_path):
    write_csv(tmp_path / "t.csv", [{"sampler": "marco", "a": 1.5e-7, "b": 3e16, "c": 1 / 3}])
    row = (tmp_path / "t.csv").read_text().splitlines()[1]
    assert row == "marco,0.00000015,30000000000000000,0.33333333"


def test_streamed_moments_equal_numpys_across_chunks_and_far_from_zero(tmp_path):
    draws = 1e3 + np.random.default_rng(0).standard_normal((2, 1500, 20, 21), np.float32)
    np.save(tmp_path / "x.npy", draws)
    mean, sd = moments(runs.map_draws(tmp_path / "x.npy"))
    np.testing.assert_allclose(mean, draws.mean(axis=(0, 1), dtype=float), rtol=1e-12)
    np.testing.assert_allclose(sd, draws.std(axis=(0, 1), ddof=1, dtype=float), rtol=1e-10)
