"""`marco deblur` and `marco.deblur`, on a clean photograph under a Gaussian blur."""

import json
from importlib.metadata import version

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image
from scipy import signal, stats

import marco

BLUR = {"s1": 1.3, "s2": 2.2, "rho": 0.4}
NOISE_SD = 0.005
KNOWN = BLUR | {"noise_sd": NOISE_SD, "prior_sd": 0.09, "prior_exponent": 1.4}
SHAPE = ("bend", "cos2", "sin2", "cos4", "sin4", "ridge1", "ridge2")
FIELDS = {"mean", "sd", "q025", "q975", "rhat", "ess", "fixed"}
ORIENTATION, TURN_CLOCKWISE = 274, 6


def flags(settings):
    return [word for name, x in settings.items() for word in (f"--{name.replace('_', '-')}", x)]


def photograph(rows, columns, colour=False):
    """(sharp, observed): a window on a larger scene, with nothing near black or white."""
    scene = skimage.data.astronaut()[60 : 84 + rows, 150 : 174 + columns] / 255
    scene = 0.15 + 0.7 * (scene if colour else scene.mean(axis=2, keepdims=True))
    s1, s2, rho = BLUR.values()
    covariance = [[s1**2, rho * s1 * s2], [rho * s1 * s2, s2**2]]
    kernel = stats.multivariate_normal(cov=covariance).pdf(
        np.indices((25, 25)).T.swapaxes(0, 1) - 12
    )
    blurred = signal.fftconvolve(scene, kernel[..., None] / kernel.sum(), "valid", axes=(0, 1))
    noise = NOISE_SD * np.random.default_rng(0).normal(size=blurred.shape)
    return scene[12:-12, 12:-12].squeeze(), (blurred + noise).squeeze()


def levels(image, dtype=np.uint8):
    limits = np.iinfo(dtype)
    return np.round(limits.min + image * (limits.max - limits.min)).astype(dtype)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_restored(mean, std, sharp, observed):
    """The mean is nearer the scene than the input is, and the sd has the size of its errors."""
    assert mean.shape == std.shape == sharp.shape
    assert rms(mean - sharp) < 0.9 * rms(observed - sharp)
    assert 0.4 < rms(mean - sharp) / rms(std) < 2.5


@pytest.fixture(scope="module")
def inferred():
    sharp, observed = photograph(112, 128)
    return sharp, observed, marco.deblur(observed, seed=0, progress=False)


def test_the_function_restores_a_grey_array(inferred):
    sharp, observed, result = inferred
    assert result.mean.dtype == result.std.dtype == np.float64
    assert_restored(result.mean, result.std, sharp, observed)
    assert result.converged in (True, False)
    assert result.converged == ("not_converged" not in result.warnings)


def test_the_blur_is_in_pixels_and_the_noise_in_the_images_units(inferred):
    found = {name: entry["mean"] for name, entry in inferred[2].parameters.items()}
    assert found["s1"] == pytest.approx(BLUR["s1"], rel=0.25)
    assert found["s2"] == pytest.approx(BLUR["s2"], rel=0.25)
    assert found["rho"] == pytest.approx(BLUR["rho"], abs=0.2)
    assert found["noise_sd"] == pytest.approx(NOISE_SD, rel=0.15)


def test_each_parameter_summarises_its_draws(inferred):
    result = inferred[2]
    for name in (*KNOWN, *(f"prior_{term}" for term in SHAPE)):
        assert result.parameters[name].keys() >= FIELDS
        assert np.ndim(result.posterior[name]) == 2
    for name in (*BLUR, "noise_sd"):
        entry, draws = result.parameters[name], np.asarray(result.posterior[name])
        summary = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])]
        found = [entry[field] for field in ("mean", "sd", "q025", "q975")]
        np.testing.assert_allclose(found, summary, atol=0.1 * draws.std())
        assert not entry["fixed"] and 0.99 < entry["rhat"] < 1.2 and entry["ess"] > 20


def test_draws_scatter_about_the_mean_by_the_sd(inferred):
    result = inferred[2]
    first, second = result.draws(2)
    assert first.shape == result.mean.shape
    assert rms((first - result.mean) / result.std) == pytest.approx(1, abs=0.25)
    assert rms((first - second) / result.std) == pytest.approx(np.sqrt(2), abs=0.35)


@pytest.fixture(scope="module")
def written(command, tmp_path_factory):
    """Every flag at once, on an 8-bit PNG with alpha that is stored on its side."""
    folder = tmp_path_factory.mktemp("deblur")
    sharp, observed = photograph(48, 64, colour=True)
    alpha = np.broadcast_to(np.arange(128, 256, 2, dtype=np.uint8), (48, 64))
    exif = Image.Exif()
    exif[ORIENTATION] = TURN_CLOCKWISE
    Image.fromarray(np.rot90(np.dstack([levels(observed), alpha]))).save(
        folder / "a.png", exif=exif
    )
    options = ["-o", "new/out", "--draws", 2, "--seed", 3, *flags(KNOWN)]
    command("marco", "deblur", "a.png", *options, cwd=folder)
    return folder / "new/out", sharp, observed, alpha / 255


def test_the_command_writes_upright_images_scaled_to_one(written):
    out, sharp, observed, alpha = written
    mean, std, draws = (tifffile.imread(out / f"{name}.tif") for name in ("mean", "std", "draws"))
    assert mean.dtype == std.dtype == draws.dtype == np.float32
    assert (mean.shape, draws.shape) == ((48, 64, 4), (2, 48, 64, 4))
    assert_restored(mean[..., :3], std[..., :3], sharp, observed)
    assert rms((draws - mean)[..., :3] / std[..., :3]) == pytest.approx(1, abs=0.3)
    np.testing.assert_allclose(mean[..., 3], alpha, atol=1e-6)
    assert not std[..., 3].any()
    with Image.open(out / "restored.png") as picture:
        np.testing.assert_allclose(np.asarray(picture), 255 * mean.clip(0, 1), atol=1)


def test_the_command_writes_a_summary_and_a_report(written):
    summary = json.loads((written[0] / "summary.json").read_text("utf-8"))
    assert summary["format_version"] >= 1
    assert (
        summary.items() >= {"input": "a.png", "shape": [48, 64, 4], "seed": 3, "draws": 2}.items()
    )
    assert isinstance(summary["converged"], bool) and isinstance(summary["warnings"], list)
    colours = {
        f"{name}_{component}": KNOWN[name]
        for name in ("noise_sd", "prior_sd", "prior_exponent")
        for component in (2, 3)
    }
    for name, value in (KNOWN | colours).items():
        entry = summary["parameters"][name]
        assert entry.keys() >= FIELDS
        assert entry["mean"] == pytest.approx(value)
        assert (entry["fixed"], entry["rhat"], entry["ess"]) == (True, None, None)
    page = (written[0] / "report.html").read_text("utf-8")
    assert "<html" in page and "data:image/" in page


@pytest.mark.whole
def test_the_version_and_the_help(command, tmp_path):
    assert version("marco-mcmc") in command("marco", "--version", cwd=tmp_path)
    assert "--noise-sd" in command("marco", "deblur", "--help", cwd=tmp_path)


def save_npy(path, pixels):
    with path.open("wb") as file:
        np.save(file, pixels)


def save_palette(path, image):
    picture = Image.fromarray(levels(image[..., 0]))
    picture.putpalette(np.repeat(np.arange(256, dtype=np.uint8), 3).tobytes())
    picture.save(path, "PNG")


def save_planar(path, image):
    planes = np.moveaxis(levels(image, np.uint16), 2, 0)
    tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate")


FILES = {
    "grey PNG": lambda path, x: Image.fromarray(levels(x, np.uint16)).save(path, "PNG"),
    "grey JPEG": lambda path, x: Image.fromarray(levels(x)).save(path, "JPEG", quality=100),
    "grey signed TIFF": lambda path, x: tifffile.imwrite(path, levels(x, np.int16)),
    "grey wide array": lambda path, x: save_npy(path, (x * (2**31 - 1)).astype(np.int32)),
    "grey float TIFF": lambda path, x: tifffile.imwrite(path, x.astype(np.float32)),
    "colour planar TIFF": save_planar,
    "colour array": save_npy,
    "palette PNG": save_palette,
}


@pytest.mark.whole
@pytest.mark.parametrize("kind", FILES)
def test_each_kind_of_file_is_told_by_its_content(kind, command, tmp_path):
    sharp, observed = photograph(48, 64, colour=kind.startswith("colour"))
    if kind.startswith("palette"):
        sharp, observed = np.dstack([sharp] * 3), np.dstack([observed] * 3)
    FILES[kind](tmp_path / "image.dat", observed)
    command("marco", "deblur", "image.dat", "--output", "out", *flags(BLUR), cwd=tmp_path)
    mean, std = (tifffile.imread(tmp_path / f"out/{name}.tif") for name in ("mean", "std"))
    assert_restored(mean, std, sharp, observed)


@pytest.mark.whole
def test_with_no_flag_the_command_is_the_function_at_seed_0(inferred, command, tmp_path):
    _, observed, result = inferred
    np.save(tmp_path / "photo.npy", observed)
    command("marco", "deblur", "photo.npy", "-o", "out", "--draws", 1, "--seed", 1, cwd=tmp_path)
    assert (tmp_path / "out/draws.tif").exists()
    command("marco", "deblur", "photo.npy", "-o", "out", cwd=tmp_path)
    assert not (tmp_path / "out/draws.tif").exists()
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out/mean.tif"), result.mean, atol=1e-4)


@pytest.mark.whole
def test_keywords_fix_values_in_the_units_of_a_float_image():
    sharp, observed = (500 + 1000 * image[..., None] for image in photograph(48, 64))
    known = KNOWN | {"noise_sd": 1000 * NOISE_SD, "prior_sd": 1000 * KNOWN["prior_sd"]}
    result = marco.deblur(observed, 1, **known)
    assert_restored(result.mean, result.std, sharp, observed)
    for name, value in known.items():
        assert result.parameters[name]["fixed"]
        np.testing.assert_allclose(result.posterior[name], value)


@pytest.mark.whole
def test_warnings_come_by_kind(command, tmp_path):
    observed = skimage.data.camera()[100:148, 200:240]  # which has no blur to identify
    with pytest.warns(UserWarning) as caught:
        result = marco.deblur(observed)
    assert result.warnings.keys() & {"not_converged", "barely_identified", "misfit"}
    assert set(result.warnings.values()) <= {str(found.message) for found in caught}
    np.save(tmp_path / "photo.npy", observed)
    command("marco", "deblur", "photo.npy", "-o", "out", cwd=tmp_path)
    entries = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))["warnings"]
    assert {entry["kind"] for entry in entries} == set(result.warnings)
    assert all(entry["message"] for entry in entries)
