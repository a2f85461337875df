"""Sampling a further replicate of deblurring or of the funnel. Nothing is timed here."""

import math
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import marco
from marco_paper import runs
from marco_paper.files import PathLike, no_room, read_json, scratch
from marco_paper.sampler_names import BATCHED
from marco_paper.sampling import diagnose, run_sampler

# The claims concern the median pixel, which a lattice of this many a side gives as well as all do.
_LATTICE = 16
_SAME_DRAWS = {"oneblock": BATCHED}  # in less time


def deblurring(
    data_path: PathLike, sampler: str, sizes: dict[str, int], prior_sd: float, path: PathLike
) -> None:
    """Store y, and the diagnostics of a lattice of pixels. No image draw outlives the job."""
    settings, data = runs.load(data_path)
    model = marco.models.deblurring(data["observed"], settings["noise_sd"], prior_sd)
    stride = math.ceil(settings["size"] / _LATTICE)
    if sampler == "joint" and stride > 1:
        run, x = _joint_on_lattice(model, settings, sizes, stride, path)
    else:
        whole = model.sample_conditional
        model = replace(model, sample_conditional=lambda key, y: whole(key, y)[::stride, ::stride])
        run, x = run_sampler(model, _SAME_DRAWS.get(sampler, sampler), settings["seed"], sizes)
    about = {"sampler": sampler, "settings": settings | {"prior_sd": prior_sd}, "stride": stride}
    pixels = {"x_mean": x.mean((0, 1), float), "x_sd": x.std((0, 1), float, ddof=1)}
    runs.save(path, run.header | about, run.arrays | pixels | diagnose("x", x))


def _joint_on_lattice(
    model: marco.Model, settings: dict[str, Any], sizes: dict[str, int], stride: int, path: PathLike
) -> tuple[runs.Run, np.ndarray]:
    """Its state is the whole image, which goes to disk. Mapped pages would count as memory."""
    needed = 4 * sizes["chains"] * sizes["draws"] * settings["size"] ** 2
    with scratch(path) as folder:
        if needed > (free := shutil.disk_usage(folder).free):
            reason = f"the draws take {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free"
            raise no_room(path, reason)
        run, _ = run_sampler(model, "joint", settings["seed"], sizes, store=folder)
        stored = runs.map_draws(folder / "x.npy")
        with Path(folder, "x.npy").open("rb") as file:
            file.seek(stored.offset)
            shape, images = stored.shape[2:], []
            for _ in range(sizes["chains"] * sizes["draws"]):
                image = np.fromfile(file, stored.dtype, math.prod(shape)).reshape(shape)
                images.append(image[::stride, ::stride].copy())
    return run, np.reshape(images, (*stored.shape[:2], *images[0].shape))


def funnel(
    funnels_path: PathLike, sampler: str, seed: int, sizes: dict[str, int], path: PathLike
) -> None:
    (settings,) = read_json(funnels_path)["funnels"]
    model = marco.models.funnel(**settings)
    run, x = run_sampler(model, _SAME_DRAWS.get(sampler, sampler), seed, sizes)
    arrays = run.arrays | {"x": x[..., 0]} | diagnose("x", x[..., 0])
    runs.save(path, run.header | {"sampler": sampler, "settings": settings}, arrays)
