"""What `marco deblur` prints and writes."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from support.pictures import BLUR, as_bytes, scene

import marco
from marco._cli import main
from marco.imaging.files import _write
from marco.imaging.report import _page
from marco_paper.restoration.scenes import gain

FILES = {"mean.tif", "std.tif", "restored.png", "report.html", "summary.json"}


def run(image, folder, *flags):
    return main(["deblur", str(image), "-o", str(folder), *flags])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def photo(tmp_path):
    Image.fromarray(as_bytes(scene().observed)).save(tmp_path / "photo.png")
    return tmp_path / "photo.png"


@pytest.fixture
def quickly(without_chains, monkeypatch):
    monkeypatch.setattr(_page, "render_report", lambda *_: "")


def test_the_installed_command_from_start_to_finish(tmp_path):
    given = scene(128)
    Image.fromarray(as_bytes(given.observed)).save(tmp_path / "Été 1.PNG")
    command = [Path(sys.executable).with_name("marco"), "deblur", "Été 1.PNG", "-o", "new/out put"]
    terminal, screen = os.openpty()
    pytest.importorskip("termios").tcsetwinsize(screen, (24, 80))
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=screen) as process:
        os.close(screen)
        drawn = b""
        with open(terminal, "rb", buffering=0) as display:  # noqa: PTH123
            try:
                while chunk := display.read(4096):
                    drawn += chunk
            except OSError:  # how Linux reports that the other end has closed
                pass
        printed = process.stdout.read().decode()
    assert process.returncode == 0, drawn
    assert b"Fitting" in drawn and b"%|" in drawn and b"Warning" not in drawn

    out = tmp_path / "new/out put"
    assert set(contents(out)) == FILES
    mean, std = (tifffile.imread(out / name) for name in ("mean.tif", "std.tif"))
    assert (mean.dtype, mean.shape) == (std.dtype, std.shape) == (np.float32, (128, 128))
    assert gain(given, mean) > 1.5
    assert abs(np.asarray(Image.open(out / "restored.png")) - 255 * mean.clip(0, 1)).max() < 0.501
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["format_version"], summary["input"]) == (1, "Été 1.PNG")
    assert (summary["converged"], summary["warnings"]) == (True, [])
    for entry in summary["parameters"].values():
        assert entry["q025"] < entry["mean"] < entry["q975"]
        assert entry["sd"] > 0 and entry["rhat"] <= 1.01 and entry["ess"] >= 400
    s2 = summary["parameters"]["s2"]
    assert s2["mean"] == pytest.approx(BLUR["s2"], rel=0.15)
    assert f"(95% interval {s2['q025']:.2f} to {s2['q975']:.2f})" in printed
    assert "converged" in printed and "new/out put" in printed


def test_importing_marco_loads_no_reader_and_no_plotting():
    code = "import marco, sys; print({'PIL', 'tifffile', 'imagecodecs'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
def test_the_results_have_the_inputs_channels(quickly, tmp_path, mode):
    picture = Image.fromarray(as_bytes(scene(colour=True).observed[:81])).convert(mode.strip("A"))
    expected = marco.deblur(np.asarray(picture))
    if mode.endswith("A"):
        picture.putalpha(Image.linear_gradient("L").resize(picture.size))
    picture.save(tmp_path / "in.png")
    assert run(tmp_path / "in.png", tmp_path, "--draws", "3") == 0
    given = np.asarray(picture)
    mean, std, draws = (tifffile.imread(tmp_path / f"{n}.tif") for n in ("mean", "std", "draws"))
    assert mean.shape == std.shape == given.shape
    assert (draws.shape, draws.dtype) == ((3, *given.shape), np.float32)
    assert Image.open(tmp_path / "restored.png").mode == mode
    if mode.endswith("A"):
        np.testing.assert_allclose(mean[..., -1], given[..., -1] / 255, rtol=1e-6)
        assert not std[..., -1].any()
        mean, draws = mean[..., :-1].squeeze(), draws[..., :-1].squeeze()
    np.testing.assert_allclose(mean, expected.mean, atol=1e-6)
    np.testing.assert_allclose(draws, list(expected.draws(3)), atol=1e-6)


def test_a_single_channel_array_of_any_range_keeps_its_shape_and_shows(quickly, tmp_path):
    np.save(tmp_path / "in.npy", 1e-6 * scene().observed[..., None] - 5e-6)
    assert run(tmp_path / "in.npy", tmp_path) == 0
    assert tifffile.imread(tmp_path / "mean.tif").shape == (96, 96, 1)
    assert np.ptp(Image.open(tmp_path / "restored.png")) > 200


def test_flags_fix_values_and_warnings_are_printed_and_stored(without_chains, photo, capsys):
    out = photo.parent
    assert run(photo, out, "--s1", "0.5", "--s2", "1", "--rho", "-0.5", "--noise-sd", "0.03") == 0
    printed = capsys.readouterr()
    summary = json.loads((out / "summary.json").read_text())
    assert summary["parameters"]["rho"]["mean"] == -0.5
    assert "1.00 px, left to right (fixed)" in printed.out
    (warning,) = summary["warnings"]
    assert warning["kind"] == "misfit"
    assert printed.err == f"Warning: {warning['message']}\n"
    assert "does not fit this image" in (out / "report.html").read_text(encoding="utf-8")


def test_outdated_draws_go_but_a_users_own_file_stays(quickly, photo, tmp_path):
    run(photo, tmp_path / "out", "--draws", "1")
    run(photo, tmp_path / "out")
    assert set(contents(tmp_path / "out")) == FILES
    (tmp_path / "out/draws.tif").write_text("mine")
    run(photo, tmp_path / "out")
    assert (tmp_path / "out/draws.tif").read_text() == "mine"


def disk_full():
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize(
    ("mishap", "words"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), "Interrupted"),
        (lambda: signal.raise_signal(signal.SIGTERM), "Interrupted"),
        (disk_full, "No space left"),
    ],
    ids=["ctrl-c", "terminated", "disk-full"],
)
def test_a_run_that_stops_while_writing_leaves_the_earlier_results(
    quickly, photo, tmp_path, monkeypatch, capsys, mishap, words
):
    run(photo, tmp_path / "out")
    earlier = contents(tmp_path / "out")
    monkeypatch.setattr(_write.os, "fsync", lambda *_: mishap())
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        assert run(photo, tmp_path / "out", "--seed", "1") != 0
    finally:
        signal.signal(signal.SIGINT, handler)
    assert words in capsys.readouterr().err
    assert contents(tmp_path / "out") == earlier


def test_a_signal_cannot_split_the_new_results(quickly, photo, tmp_path, monkeypatch):
    replace = Path.replace

    def interrupted_replace(source, target):
        signal.raise_signal(signal.SIGTERM)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", interrupted_replace)
    run(photo, tmp_path / "out")
    assert set(contents(tmp_path / "out")) == FILES
