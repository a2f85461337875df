"""The flags and keywords that de3833c gave `marco deblur`, and the files that came with them."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from compatibility.test_deblur_calls import (
    BLUR,
    NOISE_SD,
    assert_restored,
    flags,
    levels,
    photograph,
)
from scipy import stats

import marco

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SUMMARY = json.loads((Path(__file__).parent / "de3833c/summary.json").read_text("utf-8"))
MISSING, GIVEN = 1, 2  # the codes of unobserved.tif


def psf():
    s1, s2, rho = BLUR.values()
    blur = stats.multivariate_normal(cov=[[s1**2, rho * s1 * s2], [rho * s1 * s2, s2**2]])
    return 7 * blur.pdf(np.moveaxis(np.indices((21, 21)), 0, -1) - 10)


def hole():
    mask = np.zeros((48, 64), bool)
    mask[20:23, 30:34] = True
    return mask


def test_a_measured_blur_a_mask_and_the_images_own_units():
    sharp, observed = photograph(48, 64)
    spoilt = levels(np.where(hole(), 0, observed), np.uint16)
    result = marco.deblur(spoilt, psf=psf(), mask=hole(), keep_units=True)
    assert_restored(result.mean / 65535, result.std / 65535, sharp, observed)
    assert result.blur == "psf" and result.kernel.sum() == pytest.approx(1)
    assert result.mask[hole()].all() and result.mask.mean() < 0.1
    assert result.findings.keys() >= {"comparison", "scene", "noise", "masked", "psf"}


@pytest.mark.whole
@pytest.mark.parametrize(
    ("family", "names"),
    [("motion", {"length", "angle"}), ("defocus", {"radius"}), ("airy", {"radius"})],
)
def test_each_family_has_its_parameters(family, names):
    result = marco.deblur(photograph(48, 64)[1], blur=family, mask="none")
    assert result.blur == family and not result.mask.any()
    assert result.parameters.keys() >= names | {"softness", *BLUR}


@pytest.mark.whole
def test_planes_give_a_list():
    sharp, observed = photograph(48, 64)
    first, second = marco.deblur(np.stack([observed, 1 - observed]), planes=True, **BLUR)
    assert_restored(first.mean, first.std, sharp, observed)
    assert_restored(second.mean, second.std, 1 - sharp, 1 - observed)


@pytest.mark.whole
def test_the_flags_on_several_files_with_fits_among_them(command, tmp_path):
    from astropy.io import fits

    sharp, observed = photograph(48, 64)
    np.save(tmp_path / "psf.npy", psf())
    np.save(tmp_path / "mask.npy", hole().astype(np.uint8))
    np.save(tmp_path / "stack.npy", levels(np.stack([observed] * 2), np.uint16))
    fits.writeto(tmp_path / "sky.fits", observed, fits.Header({"OBJECT": "a portrait"}))
    options = ["--psf", "psf.npy", "--mask", "mask.npy", "--keep-units", "--planes"]
    command("marco", "deblur", "stack.npy", "sky.fits", "-o", "out", *options, cwd=tmp_path)

    mean, std = (tifffile.imread(tmp_path / f"out/stack/{name}.tif") for name in ("mean", "std"))
    assert_restored(mean[1] / 65535, std[1] / 65535, sharp, observed)
    mean, std = (fits.getdata(tmp_path / f"out/sky/{name}.fits") for name in ("mean", "std"))
    assert_restored(mean, std, sharp, observed)
    assert fits.getheader(tmp_path / "out/sky/mean.fits")["OBJECT"] == "a portrait"
    assert (tifffile.imread(tmp_path / "out/sky/unobserved.tif")[hole()] == GIVEN).all()


def test_an_old_summary_opens_whole():
    assert (SUMMARY["format_version"], SUMMARY["shape"]) == (1, [2, 64, 80])
    assert [plane["masked"]["missing"] for plane in SUMMARY["planes"]] == [20, 20]


@pytest.mark.whole
def test_a_new_summary_has_all_that_an_old_one_has(command, tmp_path):
    stack = np.stack([np.where(hole(), np.nan, photograph(48, 64)[1])] * 2).astype(np.float32)
    about = {"imagej": True, "resolution": (4, 4), "metadata": {"axes": "CYX", "unit": "um"}}
    tifffile.imwrite(tmp_path / "stack.tif", stack, **about)
    options = ["--blur", "gaussian", "--mask", "none", *flags({"noise_sd": NOISE_SD})]
    command("marco", "deblur", "stack.tif", "-o", "out", *options, cwd=tmp_path)

    summary = json.loads((tmp_path / "out/summary.json").read_text("utf-8"))
    assert summary.keys() >= SUMMARY.keys()
    assert summary["planes"][1].keys() >= SUMMARY["planes"][1].keys()
    for key in ("pixel_size", "blur_in_units", "noise"):
        assert summary[key].keys() >= SUMMARY[key].keys()
    assert (summary["axes"], summary["pixel_size"]) == (SUMMARY["axes"], SUMMARY["pixel_size"])
    assert summary["masked"]["missing"] == hole().sum()
    assert (tifffile.imread(tmp_path / "out/unobserved.tif")[:, hole()] == MISSING).all()
