"""config.yaml as people save it works, and a wrong one is refused by name."""

import numpy as np
import pytest
from PIL import Image
from skimage import data
from workflow.support import ROOT, SCHEMA, configured, snakemake, workspace

from marco_paper.config import load_config, read_yaml
from marco_paper.errors import StudyError
from marco_paper.pictures import read_picture
from marco_paper.recipes._recipes import flatten

TEXT = (ROOT / "config.yaml").read_text(encoding="utf-8")


def load(tmp_path, content):
    path = tmp_path / "config.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path, {}, SCHEMA)


def edited(old, new):
    assert old in TEXT
    return TEXT.replace(old, new, 1)


def test_the_shipped_settings_are_the_papers():
    config = configured()
    assert config["sampling"] == {"chains": 8, "warmup": 4000, "draws": 4000}
    assert config["deblurring"]["blur"] == {"s1": 1.2, "s2": 2.4, "rho": 0.35}
    assert config["funnel"]["scaling"]["dims"] == [4, 16, 64, 256]
    assert configured(**read_yaml(ROOT / "workflow/smoke.yaml"))["smoke"] is True


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        edited("noise_sd: 0.01", "noise_sd: 1e-2"),
        edited("draws: 4000", "draws: 4e3"),
        edited("draws: 4000", "draws: '4_000'"),
        edited("keep_draws: false", "keep_draws: No"),
        edited("draws: 4000", "draws: 4,000"),
        edited("device: auto", "device: AUTO"),
        edited("[0, 1, 2, 3, 4]", "0, 1, 2, 3, 4"),
        edited("[1, 2, 3]", "1 2 3"),
        edited("[camera, astronaut]", "camera, astronaut"),
        edited("seed: 0", "seed: [0]"),
    ],
    ids=range(16),
)
def test_other_ways_to_save_the_file_read_the_same(tmp_path, content):
    assert repr(load(tmp_path, content)) == repr(configured())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            edited("chains:", "chians:"),
            r"`sampling.chians` is not a setting. Did you mean `chains`",
        ),
        (edited("  warmup: 4000\n", ""), r"`sampling.warmup` is missing"),
        (edited("chains: 8", "chains: 0"), r"`sampling.chains` is 0. It must be at least 2"),
        (edited("chains: 8", "chains: 2.5"), r"`sampling.chains` is 2.5. It must be a whole"),
        (edited("sd: 0.01", "sd: 0,01"), r"`deblurring.noise_sd` is '0,01'.* with a point"),
        (edited("[0, 1, 2, 3, 4]", "5"), r"is 5, which could be a count. Write \[5\]"),
        (edited("[0, 1, 2, 3, 4]", "[0, -1]"), r"`funnel.scaling.seeds` holds -1. It must be at"),
        (edited("[0, 1, 2, 3, 4]", "[]"), r"It must hold at least 1"),
        (edited("results/full", ""), r"`outdir` is empty. Set it to a folder"),
        (edited("results/full", "null"), r"`outdir` is empty"),
        (edited("results/full", "$NO_SUCH_NAME/a"), r"\$NO_SUCH_NAME is not set. Export it"),
        (edited("results/full", "~no_such_user/a"), r"no such user"),
        (edited("results/full", f"{SCHEMA}/a"), r"is a file. Name a folder"),
        (edited("rho: 0.35", "rho: 1"), r"`deblurring.blur.rho`"),
        (edited("noise_sd: 0.01", "noise_sd: nan"), r"`deblurring.noise_sd`"),
        (edited("noise_sd: 0.01", "noise_sd:"), r"`deblurring.noise_sd`"),
        (edited("[0, 1, 2, 3, 4]", "[0, 0]"), r"`funnel.scaling.seeds`.* each value once"),
        (edited("[1, 2, 3]", "[1, 1.0000001]"), r"`funnel.scaling.sigmas` must differ"),
        (edited("device: auto", "device: tpu"), r"`device` is 'tpu'. It must be one of auto"),
        (edited("image: camera", "image: camra"), r"`deblurring.image`: 'camra' is neither"),
        (edited("image: camera", "images: [camera, x]"), r"`deblurring.images`: 'x' is neither"),
        (edited("seed: 0", "seed: 1\n  seeds: [2]"), r"`deblurring.seeds` starts with 2. Remove"),
        (edited("seed: 0", "seeds: 3"), r"`deblurring.seeds` is 3, which could be a count"),
        (
            edited("images: [camera, a", "images: [nope, a"),
            r"`restoration.images`: 'nope' is neither",
        ),
        (edited("size: 128", "size: 1024"), r"512 × 512, smaller than `size`, 1024"),
        (edited("outdir: results/full", "outdir: a/{b}"), r"`outdir`.*without braces"),
        (edited("outdir: results/full", r'outdir: "a\b"'), r"`outdir`"),
        (edited("title: '", "title: '中"), r"`title` holds '中'"),
        (edited("title: '", "title: 'é").encode("cp1252"), r"line 2, is not UTF-8"),
        (edited("  chains", "\tchains"), r"line \d+: .*Indent with spaces"),
        (TEXT + "smoke: true\n", r"line \d+: `smoke` is set twice"),
        ("", r"holds no settings"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and len(value) < 80 else "",
)
def test_a_wrong_setting_is_refused_by_name(tmp_path, content, message):
    with pytest.raises(StudyError, match=message):
        load(tmp_path, content)


def test_overrides_are_typed_and_leave_their_neighbours():
    config = configured(sampling={"draws": "100"}, title=2024)
    assert config["sampling"] == {"chains": 8, "warmup": 4000, "draws": 100}
    assert config["title"] == "2024"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ({"outdir": "$SCRATCH/marco"}, {"outdir": "/scratch/é 1/marco"}),
        ({"outdir": "${SCRATCH}x/5$/$$A"}, {"outdir": "/scratch/é 1x/5$/$A"}),
        ({"device": "GPU"}, {"device": "gpu"}),
        ({"funnel": {"scaling": {"seeds": 0}}}, {"funnel.scaling.seeds": [0]}),
        ({"funnel.scaling.dims": 8}, {"funnel.scaling.dims": [8]}),
        ({"restoration": {"images": "moon"}}, {"restoration.images": ["moon"]}),
        ({"sampling": None}, {}),
        ({"title": "$SCRATCH"}, {"title": "$SCRATCH"}),
    ],
)
def test_a_setting_means_what_it_plainly_says(monkeypatch, typed, meant):
    monkeypatch.setenv("SCRATCH", "/scratch/é 1")
    assert flatten(configured(**typed)) == flatten(configured()) | meant


@pytest.mark.parametrize(
    ("in_file", "on_top", "seeds"),
    [
        ("seed: 3", {}, [3]),
        ("seeds: [3, 4]", {}, [3, 4]),
        ("seeds: [3, 4]", {"seed": 0}, [0]),
        ("seed: 3", {"seeds": [5, 3]}, [5, 3]),
        ("seed: 0\n  seeds: [3, 4]", {}, [3, 4]),
        ("seed: 3\n  seeds: [0]", {}, [3]),
    ],
)
def test_a_seed_and_a_list_of_seeds_replace_each_other(tmp_path, in_file, on_top, seeds):
    (tmp_path / "config.yaml").write_text(edited("seed: 0", in_file), "utf-8")
    found = load_config(tmp_path / "config.yaml", {"deblurring": on_top}, SCHEMA)["deblurring"]
    assert (found["seed"], found["seeds"]) == (seeds[0], seeds)


def test_an_empty_outdir_on_top_is_refused_too():
    with pytest.raises(StudyError, match="`outdir` is empty"):
        configured(outdir=None)


def test_snakemake_refuses_before_any_job_and_without_a_traceback(tmp_path):
    folder = workspace(tmp_path)
    output = snakemake(
        folder, "--cores", "1", "--config", "title=a", "--config", "outdri=x", check=False
    )
    assert "Did you mean `outdir`?" in output
    assert "Traceback" not in output
    assert not (folder / "results").exists()


def test_the_camera_is_block_averaged():
    expected = (data.camera() / 255).reshape(128, 4, 128, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(read_picture("camera", 128), expected, atol=1e-14)


def test_a_users_picture_is_cropped_about_its_centre_at_full_depth(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 2**16, (8, 12), dtype=np.uint16)
    Image.fromarray(pixels).save(tmp_path / "a b.png")
    np.testing.assert_allclose(read_picture(str(tmp_path / "a b.png"), 8), pixels[:, 2:10] / 65535)
