"""Bad input is refused in one line, before any work, and leaves nothing behind."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import marco
from marco._cli import main

pytestmark = pytest.mark.usefixtures("never_fitted")

GOOD = np.random.default_rng(0).integers(0, 256, (64, 64), dtype=np.uint8)


def npy(values):
    def write(path):
        with path.open("wb") as file:
            np.save(file, values)

    return write


def pillow(kind, mode="L", **options):
    return lambda path: Image.fromarray(GOOD).convert(mode).save(path, kind, **options)


def tiff(values, **options):
    return lambda path: tifffile.imwrite(path, values, **options)


def cut(write, share):
    def write_part(path):
        write(path)
        whole = path.read_bytes()
        path.write_bytes(whole[: max(8, int(share * len(whole)))])

    return write_part


def two_series(path):
    tifffile.imwrite(path, GOOD)
    tifffile.imwrite(path, GOOD[:40], append=True)


# These four claim 60,000 x 60,000 pixels but do not hold them, so only the header can be judged.
def huge_png(path):
    pillow("png")(path)
    file = bytearray(path.read_bytes())
    file[16:24] = struct.pack(">II", 60000, 60000)
    file[29:33] = struct.pack(">I", zlib.crc32(file[12:29]))
    path.write_bytes(file)


def huge_jpeg(path):
    pillow("jpeg")(path)
    size = b"\xff\xc0\x00\x0b\x08"
    claimed = size + struct.pack(">HH", 60000, 60000)
    path.write_bytes(path.read_bytes().replace(size + struct.pack(">HH", 64, 64), claimed))


def huge_tiff(path):
    tifffile.imwrite(path, GOOD, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(60000)


def huge_npy(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (60000, 60000)}
        np.lib.format.write_array_header_1_0(file, header)


WHOLE_FILES = {
    "png": pillow("png"),
    "jpeg": pillow("jpeg"),
    "tiff": tiff(GOOD),
    "lzw-tiff": pillow("tiff", compression="tiff_lzw"),
    "jpeg-tiff": tiff(GOOD, compression="jpeg"),
    "npy": npy(GOOD),
    "bmp": pillow("bmp"),
    "pgm": pillow("ppm"),
    "fits": lambda path: fits.writeto(path, np.tile(GOOD, (8, 8))),
}
BAD_FILES = {
    "missing": (lambda path: None, "no such file"),
    "folder": (lambda path: path.mkdir(), "not a file"),
    "empty": (lambda path: path.touch(), "not a PNG, TIFF, JPEG, FITS"),
    "text": (lambda path: path.write_text("hello\n"), "not a PNG, TIFF, JPEG, FITS"),
    "gif": (pillow("gif"), "not a PNG, TIFF, JPEG, FITS"),
    **{
        f"{kind}-cut-at-{share}": (cut(write, share), "truncated")
        for kind, write in WHOLE_FILES.items()
        for share in (0, 0.5, 0.97)
    },
    "nearly-all-nan": (npy(np.where(GOOD < 10, GOOD, np.nan)), "NaN"),
    "z-stack": (tiff(np.stack([GOOD] * 5), imagej=True, metadata={"axes": "ZYX"}), "z-stack"),
    "fits-cube": (lambda path: fits.writeto(path, np.stack([GOOD] * 5)), "--planes"),
    "fits-header": (lambda path: fits.PrimaryHDU().writeto(path), "no image"),
    "channels-cut": (
        cut(tiff(np.stack([GOOD] * 5), imagej=True, metadata={"axes": "CYX"}), 0.5),
        "truncated",
    ),
    "beyond-float32": (npy(GOOD * 1e300), "float32"),
    "constant": (npy(np.full((64, 64), 0.1)), "constant"),
    "constant-colour": (npy(np.ones((64, 64, 3)) * [0.1, 0.5, 0.9]), "constant"),
    "only-alpha-varies": (npy(np.dstack([GOOD * 0] * 3 + [GOOD])), "constant"),
    "tiny": (npy(GOOD[:31]), "too small"),
    "one-dimensional": (npy(GOOD.ravel()), "not an image"),
    "complex": (npy(GOOD * 1j), "complex"),
    "complex-tiff": (tiff(GOOD * 1j), "complex"),
    "npy-stack": (npy(np.stack([GOOD] * 3)), "ambiguous"),
    "npy-two-channels": (npy(np.dstack([GOOD] * 2)), "ambiguous"),
    "tiff-pages": (tiff(np.stack([GOOD] * 3), photometric="minisblack"), "ambiguous"),
    "tiff-series": (two_series, "ambiguous"),
    "tiff-bands": (
        tiff(np.dstack([GOOD] * 4), photometric="minisblack", planarconfig="contig"),
        "ambiguous",
    ),
    "animated-png": (
        pillow("png", save_all=True, append_images=[Image.fromarray(GOOD.T)]),
        "ambiguous",
    ),
    "cmyk-jpeg": (pillow("jpeg", "CMYK"), "CMYK"),
    "cmyk-tiff": (pillow("tiff", "CMYK"), "CMYK"),
    **{
        write.__name__: (write, "too large") for write in (huge_png, huge_jpeg, huge_tiff, huge_npy)
    },
}


def refusal(capfd, *arguments):
    try:
        status = main(["deblur", *map(str, arguments)])
    except SystemExit as stop:
        status = stop.code
    printed = capfd.readouterr()
    assert status != 0
    assert printed.out == ""
    assert printed.err.count("\n") == 1
    return printed.err


@pytest.fixture
def good(tmp_path):
    pillow("png")(tmp_path / "good.png")
    return tmp_path / "good.png"


@pytest.mark.parametrize("case", BAD_FILES)
def test_a_bad_file_is_named_with_its_fault(tmp_path, capfd, case):
    write, fault = BAD_FILES[case]
    write(tmp_path / "in\nput")
    name, message = refusal(capfd, tmp_path / "in\nput", "-o", tmp_path / "out").split("put: ")
    assert name.endswith("in\\n")
    assert fault in message
    assert not (tmp_path / "out").exists()


def test_a_pickle_is_never_run(tmp_path, capfd):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "objects.npy", np.full((40, 40), Marker()), allow_pickle=True)
    assert "type object" in refusal(capfd, tmp_path / "objects.npy", "-o", tmp_path / "out")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["mean.tif", "unreliable.tif", "restored.png", "draws.tif"])
@pytest.mark.parametrize("through_link", [False, True])
def test_the_input_is_never_overwritten(tmp_path, capfd, good, name, through_link):
    content = good.read_bytes()
    target = good.rename(tmp_path / name)
    good.symlink_to(target)
    assert "overwritten" in refusal(capfd, good if through_link else target, "-o", tmp_path)
    assert target.read_bytes() == content


def test_a_mask_is_never_overwritten(tmp_path, capfd, good):
    tifffile.imwrite(mask := tmp_path / "unobserved.tif", GOOD < 9)
    assert "overwritten" in refusal(capfd, good, "-o", tmp_path, "--mask", mask)


def test_a_stack_as_a_psf_has_its_own_cure(tmp_path, capfd, good):
    BAD_FILES["z-stack"][0](psf := tmp_path / "psf.tif")
    message = refusal(capfd, good, "-o", tmp_path / "out", "--psf", psf)
    assert "z-stack" in message and "in focus" in message and "--planes" not in message


def test_an_unusable_output_folder_is_refused(tmp_path, capfd, good):
    assert "not a writable folder" in refusal(capfd, good, "-o", good)
    assert "not a writable folder" in refusal(capfd, good, "-o", good / "out")
    (tmp_path / "std.tif").mkdir()
    assert "in the way" in refusal(capfd, good, "-o", tmp_path)


@pytest.mark.parametrize(
    "flag", ["s1=0", "s2=nan", "rho=1", "noise-sd=-1", "prior-sd=inf", "draws=-1", "seed=x"]
)
def test_a_bad_flag_is_named(tmp_path, capfd, good, flag):
    message = refusal(capfd, good, "-o", tmp_path / "out", f"--{flag}")
    assert flag.split("=")[0].replace("-", "_") in message


@pytest.mark.parametrize(
    ("image", "options", "error", "words"),
    [
        ("photo.png", {}, TypeError, "array"),
        (np.ma.masked_greater(GOOD, 7), {}, ValueError, "masked"),
        (GOOD, {"mask": GOOD[:40]}, ValueError, "image's size"),
        (GOOD, {"mask": "absent.png"}, ValueError, "mask absent.png cannot be used. There is no"),
        (GOOD, {"blur": "shake"}, ValueError, "Choose from"),
        (GOOD, {"blur": "motion", "s1": 2}, ValueError, "Gaussian"),
        (GOOD, {"psf": np.ones((3, 3)), "rho": 0}, ValueError, "leave out `rho`"),
        (GOOD, {"psf": np.zeros((9, 9))}, ValueError, "no light"),
        (GOOD, {"psf": 1 - np.pad([[1.0]], 4)}, ValueError, "negative"),
        (GOOD, {"psf": np.full((3, 3), np.nan)}, ValueError, "NaN"),
        (GOOD, {"psf": np.ones((2, 9, 9))}, ValueError, "2 planes"),
        (GOOD, {"psf": 3}, TypeError, "psf"),
        (np.broadcast_to(0.0, (5000, 5000)), {}, ValueError, "too large"),
        (GOOD, {"s1": "2"}, TypeError, "s1"),
        (GOOD, {"seed": 1.5}, TypeError, "seed"),
    ],
)
def test_the_function_raises(image, options, error, words):
    with pytest.raises(error, match=words):
        marco.deblur(image, **options)
