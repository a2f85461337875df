"""Files as people have them read like clean ones."""

import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps

from marco.imaging.files._read import read_picture


def read_image(path):
    return read_picture(path).values()


def pixels(dtype, *channels):
    """Odd and not square, and using every bit."""
    limits = np.iinfo(dtype)
    rng = np.random.default_rng(0)
    return rng.integers(limits.min, limits.max, (37, 45, *channels), dtype, endpoint=True)


def png(path, values):
    path.write_bytes(imagecodecs.png_encode(values))


def npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


def fortran_big_endian_npy(path, values):
    npy(path, np.asfortranarray(values.astype(values.dtype.newbyteorder(">"))))


def tiff(**options):
    def write(path, values):
        colour = values.ndim == 3
        if colour and options.get("planarconfig") == "separate":
            values = np.moveaxis(values, -1, 0)
        tifffile.imwrite(path, values, photometric="rgb" if colour else "minisblack", **options)

    return write


CONTAINERS = {
    "png": png,
    "npy": npy,
    "npy-fortran-big-endian": fortran_big_endian_npy,
    "tiff": tiff(),
    "tiff-lzw": tiff(compression="lzw", predictor=True),
    "tiff-deflate-tiled": tiff(compression="zlib", tile=(16, 16)),
    "tiff-packbits": tiff(compression="packbits"),
    "bigtiff-big-endian": tiff(bigtiff=True, byteorder=">"),
    "tiff-planar": tiff(planarconfig="separate"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "picture"


@pytest.mark.parametrize("channels", [(), (3,), (4,)], ids=["grey", "rgb", "rgba"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_lossless_container_gives_the_same_values(path, container, dtype, channels):
    values = pixels(dtype, *channels)
    CONTAINERS[container](path, values)
    np.testing.assert_array_equal(read_image(path), values / np.iinfo(dtype).max, strict=True)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("container", ["npy", "tiff", "tiff-lzw"])
def test_floats_keep_their_range(path, container, dtype):
    values = (pixels(np.int16) * 1.5).astype(dtype)
    CONTAINERS[container](path, values)
    np.testing.assert_array_equal(read_image(path), values)


def test_signed_integers_span_zero_to_one(path):
    values = pixels(np.int16)
    tiff()(path, values)
    np.testing.assert_allclose(read_image(path), (values.astype(float) + 32768) / 65535)


def test_small_counts_in_a_wide_type_survive_float32(path):
    counts = pixels(np.uint8).astype(np.int64)
    npy(path, counts)
    np.testing.assert_allclose(read_image(path).astype(np.float32) * 2.0**63, counts, rtol=1e-6)


def test_a_twelve_bit_tiff_is_scaled_by_its_own_range(path):
    values = pixels(np.uint16) >> 4
    tifffile.imwrite(path, values, bitspersample=12)
    np.testing.assert_array_equal(read_image(path), values / 4095)


def test_a_white_is_zero_tiff_is_not_a_negative(path):
    values = pixels(np.uint8)
    tifffile.imwrite(path, 255 - values, photometric="miniswhite")
    np.testing.assert_allclose(read_image(path), values / 255, atol=1e-15)


@pytest.mark.parametrize("kind", ["png", "tiff"])
@pytest.mark.parametrize(("mode", "seen_as"), [("P", "RGB"), ("LA", "LA"), ("1", "L")])
def test_palette_alpha_and_one_bit_read_as_a_viewer_shows_them(path, kind, mode, seen_as):
    picture = Image.fromarray(pixels(np.uint8, 4 if mode == "LA" else 3)).convert(mode)
    picture.save(path, kind)
    np.testing.assert_array_equal(read_image(path), np.asarray(picture.convert(seen_as)) / 255)


def test_a_palette_with_transparency_has_alpha(path):
    Image.fromarray(pixels(np.uint8, 3)).quantize(16).save(path, "png", transparency=3)
    with Image.open(path) as saved:
        np.testing.assert_array_equal(read_image(path), np.asarray(saved.convert("RGBA")) / 255)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["png", "tiff", "jpeg"])
def test_exif_rotation_is_applied(path, kind, orientation):
    picture = Image.fromarray(pixels(np.uint8, 3))
    exif = Image.Exif()
    exif[274] = orientation
    picture.save(path, kind, exif=exif)
    with Image.open(path) as saved:
        upright = np.asarray(ImageOps.exif_transpose(saved))
    assert upright.shape[:2] == ((45, 37) if orientation > 4 else (37, 45))
    np.testing.assert_array_equal(read_image(path), upright / 255)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("jpeg", {}), ("jpeg", {"progressive": True}), ("mpo", {"save_all": True})],
)
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_jpeg_gives_its_main_picture(path, mode, kind, options):
    ramp = Image.linear_gradient("L").convert(mode)
    ramp.save(path, kind, quality=95, append_images=[ramp.rotate(90)], **options)
    np.testing.assert_allclose(read_image(path), np.asarray(ramp) / 255, atol=0.02)


def test_a_jpeg_compressed_tiff_is_rgb(path):
    ramp = np.asarray(Image.linear_gradient("L"))
    values = np.dstack([ramp, ramp.T, ramp[::-1]])
    tiff(compression="jpeg")(path, values)
    np.testing.assert_allclose(read_image(path), values / 255, atol=0.03)


def test_a_colour_array_saved_as_a_grey_tiff_is_still_colour(path):
    tifffile.imwrite(path, pixels(np.uint8, 3), photometric="minisblack")
    np.testing.assert_array_equal(read_image(path), pixels(np.uint8, 3) / 255)


def test_a_tiff_preview_is_not_a_stack(path):
    values = pixels(np.uint8)
    with tifffile.TiffWriter(path) as writer:
        writer.write(values[::5, ::3], subfiletype=1, metadata=None)
        writer.write(values, metadata=None)
    np.testing.assert_array_equal(read_image(path), values / 255)


@pytest.mark.parametrize("name", ["Été à Zürich 1.PNG", "really a png.JPG", "[a]*?.tif"])
def test_the_name_does_not_matter(tmp_path, name):
    png(tmp_path / name, pixels(np.uint8))
    np.testing.assert_array_equal(read_image(tmp_path / name), pixels(np.uint8) / 255)


@pytest.mark.parametrize(
    ("kind", "mode"),
    [("bmp", m) for m in ("L", "RGB", "P", "1")]
    + [("webp", m) for m in ("L", "RGB", "RGBA")]
    + [("ppm", "L"), ("ppm", "RGB"), ("tiff", "PA")],
)
def test_other_formats_read_as_a_viewer_shows_them(path, kind, mode):
    picture = Image.fromarray(pixels(np.uint8, 3)).convert(mode.replace("PA", "P")).convert(mode)
    if "A" in mode:
        picture.putalpha(Image.fromarray(pixels(np.uint8) | 1))
    picture.save(path, kind, lossless=True)
    found = np.atleast_3d(read_image(path))
    shown = np.asarray(picture.convert("RGBA" if "A" in mode else "RGB")) / 255
    np.testing.assert_array_equal(np.broadcast_to(found, shown.shape), shown)


@pytest.mark.parametrize(
    "header", ["P5 45 37 4095\n", "P5\r\n# é 12\r\n45 37\r\n4095\r\n", "P2\n45 37\n4095\n"]
)
def test_a_pgm_is_scaled_by_its_own_white(path, header):
    values = pixels(np.uint16) >> 4
    as_text = " ".join(map(str, values.ravel())).encode()
    path.write_bytes(
        header.encode() + (as_text if "P2" in header else values.astype(">u2").tobytes())
    )
    np.testing.assert_array_equal(read_image(path), values / 4095)


def test_a_display_table_is_not_colour_but_a_palette_is(path):
    values, table = pixels(np.uint8), np.zeros((3, 256), np.uint16)
    table[1] = 257 * np.arange(256)
    tifffile.imwrite(path, values, imagej=True, colormap=table)
    np.testing.assert_array_equal(read_image(path), values / 255)
    table = np.random.default_rng(0).permutation(table, axis=1)
    tifffile.imwrite(path, values, imagej=True, colormap=table)
    np.testing.assert_array_equal(read_image(path), table.T[values] / 65535)


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize(
    "dialect", [{"imagej": True}, {"ome": True}, {"photometric": "minisblack"}]
)
def test_named_channels_are_not_colour(path, dialect, count):
    values = np.moveaxis(pixels(np.uint16, count), -1, 0)
    tifffile.imwrite(path, values, metadata={"axes": "CYX"}, **dialect)
    assert read_picture(path).axes == "CYX"
    np.testing.assert_array_equal(read_image(path), values / 65535)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint16, np.int16, np.uint32, np.float32])
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_holds_what_an_array_holds(tmp_path, path, name, dtype):
    values = pixels(np.int16).astype(dtype)
    units = [
        fits.PrimaryHDU(),
        fits.ImageHDU(values[::-1], name="ERR"),
        fits.ImageHDU(values, name="SCI"),
    ]
    fits.HDUList(units).writeto(tmp_path / name)
    npy(path, values)
    np.testing.assert_array_equal(read_image(tmp_path / name), read_image(path))


def test_scaled_fits_is_in_physical_units_with_its_blanks_unobserved(path):
    values = pixels(np.int16)
    unit = fits.PrimaryHDU(values, do_not_scale_image_data=True)
    unit.header.update(BSCALE=0.5, BZERO=10, BLANK=int(values[2, 3]))
    unit.writeto(path)
    expected = np.where(values == values[2, 3], np.nan, 10 + 0.5 * values)
    np.testing.assert_array_equal(read_image(path), expected)


def test_tile_compressed_fits(path):
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(pixels(np.uint16))]).writeto(path)
    np.testing.assert_array_equal(read_image(path), pixels(np.uint16) / 65535)


def test_fits_without_astropy_names_the_extra(path, monkeypatch):
    fits.writeto(path, pixels(np.int16))
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    with pytest.raises(ValueError, match=r"marco-mcmc\[fits\]"):
        read_image(path)
