"""Sampling the deblurring posterior, with the image draws streamed to disk."""

import math
import shutil
from pathlib import Path

import marco
from marco_paper import runs
from marco_paper.files import PathLike, no_room, scratch
from marco_paper.samplers import FAST
from marco_paper.sampling import run_sampler


def sample(
    data_path: PathLike,
    sampler: str,
    sizes: dict[str, int],
    prior_sd: float,
    run_path: PathLike,
    draws_path: PathLike | None,
) -> None:
    """Store the run. Its image draws go to `draws_path`, or are only timed if that is None."""
    data = runs.load(data_path)
    observed, settings = data.arrays["observed"], data.header | {"prior_sd": prior_sd}
    model = marco.models.deblurring(observed, settings["noise_sd"], prior_sd)
    with scratch(draws_path or run_path) as folder:
        store = None if sampler == FAST else folder
        needed = 4 * math.prod((sizes["chains"], sizes["draws"], *observed.shape))
        # The library's own refusal would name a scratch folder and advise on its arguments.
        if store and needed > (free := shutil.disk_usage(folder).free):
            reason = f"the draws take {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free"
            raise no_room(draws_path or run_path, reason)
        run, _ = run_sampler(model, sampler, data.header["seed"], sizes, store=store)
        runs.save(run_path, run.header | {"settings": settings}, run.arrays)
        if draws_path:
            (folder / "x.npy").replace(Path(draws_path))
