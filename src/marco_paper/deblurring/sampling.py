"""Sampling the deblurring posterior, with the image draws streamed to disk."""

import math
import shutil
from pathlib import Path

import marco
from marco_paper import runs
from marco_paper.deblurring.timing import time_samplers
from marco_paper.files import PathLike, no_room, scratch
from marco_paper.sampler_names import BATCHED
from marco_paper.sampling import run_sampler


def sample(
    data_path: PathLike,
    sampler: str,
    sizes: dict[str, int],
    prior_sd: float,
    run_path: PathLike,
    draws_path: PathLike | None,
) -> None:
    """Store the run, and its image draws if there is a `draws_path`.

    The batched one-block is there only for its time, so its job times all the samplers.
    """
    data = runs.load(data_path)
    observed, settings = data.arrays["observed"], data.header | {"prior_sd": prior_sd}
    model = marco.models.deblurring(observed, settings["noise_sd"], prior_sd)
    seed = data.header["seed"]
    with scratch(draws_path or run_path) as folder:
        needed = 4 * math.prod((sizes["chains"], sizes["draws"], *observed.shape))
        # The library's own refusal would name a scratch folder and advise on its arguments.
        if draws_path and needed > (free := shutil.disk_usage(folder).free):
            reason = f"the draws take {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free"
            raise no_room(draws_path, reason)
        options = {"store": folder} if draws_path else {"conditional": False}
        run, _ = run_sampler(model, sampler, seed, sizes, **options)
        header = run.header | {"settings": settings}
        if sampler == BATCHED:
            timings = time_samplers(model, seed, sizes)
            header |= timings[BATCHED] | {"timings": timings}
        runs.save(run_path, header, run.arrays)
        if draws_path:
            (folder / "x.npy").replace(Path(draws_path))
