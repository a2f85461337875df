"""A further replicate samples what the first would, and is named so that any disk can hold it."""

import numpy as np
import pytest
from workflow.support import configured

from marco_paper import runs
from marco_paper.deblurring import data, pixels, sampling
from marco_paper.replicates import _plan, _sampling


def test_each_image_size_and_seed_comes_once_and_the_first_not_at_all():
    lists = {"seeds": [4, 1], "images": ["coins", "camera"], "size": 32}
    config = configured(deblurring=lists, small_replicates={"images": ["camera"]})
    assert list(_plan.deblurring(config)) == [
        *("coins_size32_seed1", "camera_size32_seed4", "camera_size32_seed1"),
        "camera_size32_seed2",
    ]


def test_two_paths_never_share_a_name():
    paths = ["a/é {1}.png", "b/é {1}.png", "a/É {1}.png", "../.."]
    config = configured(small_replicates={"seeds": []})
    config["deblurring"]["images"] += paths
    names = _plan.deblurring(config)
    assert len({name.lower() for name in names}) == len(paths)
    assert all(
        name.replace("-", "").replace("_", "").isalnum() and name.isascii() for name in names
    )


@pytest.mark.whole
@pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning")
@pytest.mark.parametrize("sampler", ["joint", "oneblock", "marco"])
def test_its_lattice_has_the_first_replicates_pixels_and_no_draw_stays(tmp_path, sampler):
    given = tmp_path / "data.npz", sampler, {"chains": 2, "warmup": 20, "draws": 30}, 0.0625
    data.synthesize(given[0], configured(deblurring={"size": 35})["deblurring"])
    _sampling.deblurring(*given, tmp_path / "further.npz")
    assert {path.name for path in tmp_path.iterdir()} == {"data.npz", "further.npz"}
    sampling.sample(*given, tmp_path / "run.npz", tmp_path / "x.npy")
    pixels.diagnose_pixels(tmp_path / "run.npz", tmp_path / "x.npy", tmp_path / "first.npz")
    further, first = (runs.load(tmp_path / f"{name}.npz").arrays for name in ("further", "first"))
    for name in ("x_mean", "x_sd", "x_ess"):
        np.testing.assert_allclose(further[name], first[name][::3, ::3], rtol=1e-3)
