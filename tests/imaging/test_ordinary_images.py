"""The blurs, pixels and scenes that people really have, on 192 x 192 pixels of `camera`."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage, special
from skimage import data
from support.pictures import (
    RADIUS,
    as_bytes,
    assert_unmarked_are_covered,
    gaussian,
    seen_through,
    shake,
    streak,
)

import marco
from marco._cli import main
from marco.imaging.files._read import read_picture
from marco.imaging.report import _page
from marco_paper.restoration.scenes import Scene, coverage, gain

pytestmark = [
    pytest.mark.usefixtures("without_chains", "few_probes"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]

SHARP = data.camera()[40:280, 140:380] / 255
CLEAN = seen_through(gaussian(1.8), SHARP)


def mean_of(result, name):
    return result.parameters[name]["mean"]


def assert_the_clean_blur(result):
    assert (result.blur, result.warnings) == ("gaussian", {})
    np.testing.assert_allclose([mean_of(result, "s1"), mean_of(result, "s2")], 1.8, rtol=0.1)


def test_a_clean_photograph_needs_nothing_special():
    result = marco.deblur(CLEAN.observed)
    assert_the_clean_blur(result)
    assert not result.mask.any() and not result.findings["noise"]["grows_with_signal"]
    assert list(result.findings["comparison"]["log_evidence"]) == [
        "gaussian",
        "motion",
        "defocus",
        "airy",
    ]


def test_shake_is_not_called_sharp_and_its_psf_cures_it():
    given = seen_through(shake(), SHARP)
    blind = marco.deblur(given.observed)
    said = " ".join(blind.warnings.values())
    assert "None of the blur families" in said and "--psf" in said and "sharp" not in said
    assert blind.unreliable.all()
    measured = (1000 * shake() / shake().max()).astype(np.uint16)
    result = marco.deblur(given.observed, psf=measured)
    assert (result.blur, result.warnings) == ("psf", {})
    assert gain(given, result.mean) > 8
    assert 0.88 < coverage(given, result.mean, result.std) < 0.99
    assert_unmarked_are_covered(given, result)
    assert result.parameters["s2"]["fixed"] and result.posterior["s2"].ndim == 2
    turned = marco.deblur(given.observed, psf=measured[::-1, ::-1])
    assert "wrong way round" in turned.warnings["misfit"]


def test_motion_is_named_and_measured():
    given = seen_through(streak(12, 30), SHARP)
    result = marco.deblur(given.observed)
    assert (result.blur, result.warnings) == ("motion", {})
    assert mean_of(result, "length") == pytest.approx(12, rel=0.02)
    assert mean_of(result, "angle") == pytest.approx(30, abs=1)
    assert mean_of(result, "s2") == pytest.approx(12 * np.cos(np.pi / 6) / np.sqrt(12), rel=0.15)
    assert mean_of(result, "rho") > 0.8 and gain(given, result.mean) > 5


def test_defocus_is_named_and_measured():
    given = seen_through(ndimage.gaussian_filter((RADIUS <= 4) * 1.0, 0.4), SHARP)
    result = marco.deblur(given.observed)
    assert (result.blur, result.warnings) == ("defocus", {})
    assert mean_of(result, "radius") == pytest.approx(4, rel=0.05)
    assert mean_of(result, "s1") == mean_of(result, "s2") == pytest.approx(2, rel=0.1)


def test_an_airy_pattern_is_named_and_measured():
    x = 3.8317 / 5 * RADIUS + 1e-9
    result = marco.deblur(seen_through((special.j1(x) / x) ** 2, SHARP, 0.002).observed)
    assert result.blur == "airy"
    assert mean_of(result, "radius") == pytest.approx(5, rel=0.05)


def test_a_family_that_was_asked_for_is_used_and_doubted():
    result = marco.deblur(seen_through(streak(12, 30), SHARP[:170, :170]).observed, blur="defocus")
    assert result.blur == "defocus" and "asked for does not fit" in result.warnings["misfit"]


def where(region):
    mask = np.zeros((192, 192), bool)
    mask[region] = True
    return mask


DEFECTS = {
    "frame": (~where(np.s_[1:-1, 1:-1]), 0),
    "overlay": (where(np.s_[170:175, 20:70]), 1),
    "hot": (np.random.default_rng(1).random((192, 192)) < 0.001, 1),
    "missing": (where(np.s_[50, 60]), np.nan),
}


@pytest.mark.parametrize("reason", DEFECTS)
def test_defects_are_masked_and_filled_in(reason):
    spoilt, value = DEFECTS[reason]
    result = marco.deblur(np.where(spoilt, value, CLEAN.observed))
    assert_the_clean_blur(result)
    assert list(result.findings["masked"]) == [reason]
    assert result.mask[spoilt].mean() > 0.9
    assert not (result.mask & ~ndimage.maximum_filter(spoilt, 3)).any()
    assert np.mean(abs(result.mean - CLEAN.truth)[spoilt] < 1.96 * result.std[spoilt]) > 0.85


def test_the_search_for_defects_can_be_turned_off():
    spoilt = np.where(DEFECTS["frame"][0], 0, CLEAN.observed)
    spoilt[5, 5] = np.nan
    assert marco.deblur(spoilt, mask="none", blur="gaussian").findings["masked"] == {"missing": 1}


def test_what_lies_under_a_mask_does_not_matter():
    mask, observed = where(np.s_[30:42, 40:52])[:80, :80], CLEAN.observed[:80, :80]
    given = marco.deblur(np.where(mask, 1e6, observed), mask=mask, blur="gaussian")
    masked = marco.deblur(np.ma.masked_array(observed, mask), blur="gaussian")
    np.testing.assert_array_equal(given.mean, masked.mean)
    assert given.std[mask].mean() > 1.3 * np.median(given.std)


def test_stars_get_a_flat_prior_and_a_warning():
    rng = np.random.default_rng(0)
    stars = np.where(rng.random(SHARP.shape) < 0.003, rng.lognormal(0, 1, SHARP.shape), 0) + 0.02
    given = seen_through(gaussian(1.8), stars, 0.002)
    for result in (marco.deblur(given.observed), marco.deblur(given.observed, prior_exponent=0)):
        assert abs(mean_of(result, "prior_exponent")) < 0.3 and not result.mask.any()
        assert mean_of(result, "s1") == pytest.approx(1.8, rel=0.05)
        assert "point sources" in result.warnings["objects"]
        assert result.unreliable[given.truth > 2].all()
        assert_unmarked_are_covered(given, result)


def test_photon_noise_is_found_and_its_objects_are_flagged():
    rng = np.random.default_rng(0)
    cells = np.where(ndimage.gaussian_filter(rng.normal(size=SHARP.shape), 5) > 0.07, 400.0, 2.0)
    truth, light = seen_through(gaussian(1.8), cells, 0)
    result = marco.deblur(1.0 * rng.poisson(light.clip(0)))
    assert result.findings["noise"]["sd_bright"] == pytest.approx(20, rel=0.15)
    assert result.findings["noise"]["sd_dark"] < 3
    assert "blank background" in result.warnings["objects"]
    assert_unmarked_are_covered(Scene(truth, light), result)


def test_a_photograph_in_photon_noise_is_covered_where_bright_and_where_dark():
    truth, light = seen_through(gaussian(1.8), 300 * SHARP[:176, :176], 0)
    given = Scene(truth, 1.0 * np.random.default_rng(0).poisson(light))
    result = marco.deblur(given.observed, blur="gaussian")
    assert result.findings["noise"]["grows_with_signal"]
    assert coverage(given, result.mean, result.std) > 0.9
    assert_unmarked_are_covered(given, result)
    assert result.std[light > 200].mean() > 1.1 * result.std[light < 40].mean()


def test_channels_have_their_own_blurs_and_keep_their_pixel_size(tmp_path, monkeypatch):
    monkeypatch.setattr(_page, "render_report", lambda *_: "")
    planes = np.stack([seen_through(gaussian(sd), SHARP).observed for sd in (1.2, 2.4)])
    options = {"imagej": True, "resolution": (10, 10), "metadata": {"axes": "CYX", "unit": "um"}}
    tifffile.imwrite(tmp_path / "in.tif", (4095 * planes.clip(0, 1)).astype(np.uint16), **options)
    assert main(["deblur", str(tmp_path / "in.tif"), "-o", str(tmp_path), "--blur=gaussian"]) == 0
    found = json.loads((tmp_path / "summary.json").read_text("utf-8"))["planes"]
    for plane, sd in zip(found, (1.2, 2.4), strict=True):
        assert plane["parameters"]["s1"]["mean"] == pytest.approx(sd, rel=0.1)
        assert plane["blur_in_units"]["s2"]["mean"] == pytest.approx(sd / 10, rel=0.1)
    for name in ("mean.tif", "std.tif"):
        with tifffile.TiffFile(tmp_path / name) as file:
            assert (file.series[0].axes, file.series[0].shape) == ("CYX", planes.shape)
            assert (file.pages[0].resolution, file.imagej_metadata["unit"]) == ((10, 10), "um")


@pytest.mark.parametrize("kind", ["png", "bmp", "pgm", "webp", "tif"])
def test_one_grey_picture_in_five_formats(tmp_path, kind):
    grey = Image.fromarray(as_bytes(CLEAN.observed))
    saved = grey.convert("P").convert("PA") if kind == "tif" else grey
    saved.save(tmp_path / f"grey.{kind}", lossless=True)
    colour = np.atleast_3d(read_picture(tmp_path / f"grey.{kind}").values())[..., :3]
    assert np.all(colour == np.asarray(grey)[..., None] / 255)
