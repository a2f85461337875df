"""What `marco deblur` prints and writes."""

import json
import os
import pickle
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image
from support.pictures import BLUR, as_bytes, scene

import marco
from marco._cli import main
from marco.imaging import _deblur
from marco.imaging.files import _write
from marco.imaging.model._restore import restore
from marco.imaging.report import _page
from marco_paper.restoration.scenes import gain

FILES = {"mean.tif", "std.tif", "unreliable.tif", "restored.png", "report.html", "summary.json"}


def run(image, folder, *flags):
    return main(["deblur", str(image), "-o", str(folder), "--blur", "gaussian", *map(str, flags)])


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text("utf-8"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def photo(tmp_path):
    Image.fromarray(as_bytes(scene().observed)).save(tmp_path / "photo.png")
    return tmp_path / "photo.png"


RESTORED = {}


@pytest.fixture
def quickly(without_chains, monkeypatch):
    """No report, and no picture restored twice with the same settings: files are the subject."""

    def restore_once(image, request):
        key = pickle.dumps((image, request._replace(blurs=[blur.name for blur in request.blurs])))
        if key not in RESTORED:
            RESTORED[key] = restore(image, request)
        return RESTORED[key]

    monkeypatch.setattr(_deblur, "restore", restore_once)
    monkeypatch.setattr(_page, "render_report", lambda *_: "")


@pytest.mark.slow
def test_the_installed_command_from_start_to_finish(tmp_path):
    given = scene(128)
    Image.fromarray(as_bytes(given.observed)).save(tmp_path / "Été 1.PNG")
    command = [Path(sys.executable).with_name("marco"), "deblur", "Été 1.PNG", "-o", "new/out put"]
    terminal, screen = os.openpty()
    pytest.importorskip("termios").tcsetwinsize(screen, (24, 80))
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=screen, **options) as process:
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
    # Importing marco loads no reader and no plotting. Each import is listed as it ends.
    imported = re.findall(r"import time:.*\| +(\S+)", drawn.decode())
    early = {name.partition(".")[0] for name in imported[: imported.index("marco")]}
    assert "jax" in early and not early & {"PIL", "tifffile", "imagecodecs", "astropy"}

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


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
def test_the_results_have_the_inputs_channels(quickly, tmp_path, mode):
    picture = Image.fromarray(as_bytes(scene(64, colour=True).observed[:57])).convert(
        mode.strip("A")
    )
    expected = marco.deblur(np.asarray(picture), blur="gaussian")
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
    marks = tifffile.imread(tmp_path / "unreliable.tif")
    np.testing.assert_array_equal(marks, np.uint8(255) * expected.unreliable, strict=True)
    assert summary_in(tmp_path)["unreliable_share"] == expected.unreliable.mean() > 0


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
    assert "asked for does not fit this image" in (out / "report.html").read_text(encoding="utf-8")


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


def test_one_bad_file_does_not_stop_the_others(quickly, photo, tmp_path, capsys):
    (tmp_path / "notes.png").write_text("not a picture")
    Image.open(photo).save(tmp_path / "photo.bmp")
    Image.open(photo).save(tmp_path / "other.pgm")
    names = [str(tmp_path / name) for name in ("photo.png", "notes.png", "photo.bmp", "other.pgm")]
    assert main(["deblur", *names, "-o", str(tmp_path / "out"), "--blur", "gaussian"]) == 1
    assert "notes.png: It is not a PNG" in capsys.readouterr().err
    means = {out.name: (out / "mean.tif").read_bytes() for out in (tmp_path / "out").iterdir()}
    assert means.keys() == {"photo-png", "photo-bmp", "other"}
    assert len(set(means.values())) == 1


def test_a_reader_that_has_left_stops_no_file(quickly, photo, tmp_path, monkeypatch):
    Image.open(photo).save(tmp_path / "other.bmp")
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        names = [str(photo), str(tmp_path / "other.bmp")]
        assert main(["deblur", *names, "-o", str(tmp_path / "out"), "--blur", "gaussian"]) == 0
    assert (tmp_path / "out/other/mean.tif").exists()


def test_integers_can_keep_their_units(quickly, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", (2000 * scene().observed - 500).astype(np.int16))
    run(tmp_path / "in.tif", tmp_path / "scaled")
    run(tmp_path / "in.tif", tmp_path / "kept", "--keep-units")
    scaled, kept = (tifffile.imread(tmp_path / name / "mean.tif") for name in ("scaled", "kept"))
    assert summary_in(tmp_path / "scaled")["scaled_from"] == [-32768, 32767]
    np.testing.assert_allclose(kept, 65535.0 * scaled - 32768, atol=0.1)
    assert summary_in(tmp_path / "kept")["parameters"]["noise_sd"]["mean"] == pytest.approx(20, 0.1)


def test_a_mask_file_is_used_and_its_map_goes_when_outdated(quickly, few_probes, photo, tmp_path):
    mask = np.zeros((96, 96), np.int16)  # whose zero is not the bottom of its range
    mask[40:44, 10:20] = -3
    tifffile.imwrite(tmp_path / "mask.tif", mask)
    run(photo, tmp_path / "out", "--mask", tmp_path / "mask.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/unobserved.tif"), 2 * (mask != 0))
    run(photo, tmp_path / "out", "--mask", "none")
    assert set(contents(tmp_path / "out")) == FILES


def test_fits_keeps_its_coordinates(quickly, tmp_path):
    world = WCS(naxis=2)
    world.wcs.ctype, world.wcs.crval = ["RA---TAN", "DEC--TAN"], [150, 2]
    world.wcs.cdelt = [-0.2 / 3600, 0.4 / 3600]
    counts = (60000 * scene().observed[None]).astype(np.uint16)
    header = fits.Header([*world.to_header().cards, ("BUNIT", "adu"), ("OBJECT", "a field")])
    fits.writeto(tmp_path / "in.fits", counts, header, checksum=True)
    assert run(tmp_path / "in.fits", tmp_path, "--keep-units") == 0
    mean, header = fits.getdata(tmp_path / "mean.fits", header=True)
    np.testing.assert_array_equal(mean, tifffile.imread(tmp_path / "mean.tif"))
    assert mean.shape == counts.shape and mean.mean() == pytest.approx(counts.mean(), rel=0.01)
    assert (header["BUNIT"], header["OBJECT"]) == ("adu", "a field")
    places = [each.pixel_to_world_values(5, 80) for each in (world, WCS(header, naxis=2))]
    np.testing.assert_allclose(*places, rtol=1e-12)
    summary = summary_in(tmp_path)
    assert summary["blur_in_units"]["unit"] == "arcsec"
    for name, scale in (("s1", 0.4), ("s2", 0.2)):
        in_pixels = summary["parameters"][name]["mean"]
        assert summary["blur_in_units"][name]["mean"] == pytest.approx(scale * in_pixels)


def test_an_ome_series_keeps_its_axes_and_survives_an_empty_channel(quickly, tmp_path):
    frames = np.zeros((2, 2, 64, 64), np.float32)
    frames[:, 1] = scene(64).observed, scene(64).observed.T
    metadata = {"axes": "TCYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "TimeIncrement": 3.0}
    tifffile.imwrite(tmp_path / "in.ome.tif", frames, metadata=metadata)
    assert run(tmp_path / "in.ome.tif", tmp_path, "--draws", 2) == 0
    with tifffile.TiffFile(tmp_path / "mean.tif") as file:
        mean, said = file.asarray(), tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert file.series[0].axes == metadata.pop("axes")
    assert said.items() >= metadata.items()
    assert tifffile.imread(tmp_path / "draws.tif").shape == (2, *frames.shape)
    assert not mean[:, 0].any() and np.isnan(tifffile.imread(tmp_path / "std.tif")[:, 0]).all()
    planes = summary_in(tmp_path)["planes"]
    assert [plane["restored"] for plane in planes] == [False, True] * 2
    marked = tifffile.imread(tmp_path / "unreliable.tif").mean(axis=(2, 3)).ravel() / 255
    np.testing.assert_allclose(marked, [plane.get("unreliable_share", 1) for plane in planes])
    assert planes[0]["warnings"][0]["message"].startswith("Time 1, channel 1: It was copied")
    first, second = (planes[n]["parameters"] for n in (1, 3))
    assert first["s2"]["mean"] > first["s1"]["mean"] and second["s1"]["mean"] > second["s2"]["mean"]


@pytest.mark.parametrize(
    ("axis", "options"),
    [
        (0, {"imagej": True, "metadata": {"axes": "ZYX"}}),
        (2, {"photometric": "minisblack", "planarconfig": "contig"}),
    ],
)
def test_any_stack_can_be_taken_plane_by_plane(quickly, tmp_path, axis, options):
    planes = [as_bytes(scene(80).observed), as_bytes(scene(80).observed).T]
    extra = {"extrasamples": ["unspecified"]} if axis else {}
    tifffile.imwrite(tmp_path / "in.tif", np.stack(planes, axis), **options, **extra)
    assert run(tmp_path / "in.tif", tmp_path, "--planes") == 0
    second = tifffile.imread(tmp_path / "mean.tif").take(1, axis)
    np.testing.assert_allclose(second, marco.deblur(planes[1], blur="gaussian").mean, atol=1e-6)
