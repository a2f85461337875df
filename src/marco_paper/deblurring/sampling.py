"""Sampling the deblurring posterior, with the image draws streamed to disk."""

import math
import shutil
import warnings
from pathlib import Path
from typing import Any

import marco
from marco_paper import runs
from marco_paper.files import PathLike, no_room, scratch
from marco_paper.sampler_names import FAST
from marco_paper.sampling import REPEATS, over_repeats, run_sampler

# A timed repeat makes this share of the draws, since every draw costs the same.
_TIMED_SHARE, _FEWEST_TIMED = 1 / 25, 100


def sample(
    data_path: PathLike,
    sampler: str,
    sizes: dict[str, int],
    prior_sd: float,
    run_path: PathLike,
    draws_path: PathLike | None,
) -> None:
    """Store the run, and its times. Its image draws go to `draws_path`, or else are not kept."""
    data = runs.load(data_path)
    observed, settings = data.arrays["observed"], data.header | {"prior_sd": prior_sd}
    model, seed = (
        marco.models.deblurring(observed, settings["noise_sd"], prior_sd),
        data.header["seed"],
    )
    unstored, options = _without_storage(model, sampler)
    with scratch(draws_path or run_path) as folder:
        if draws_path:
            needed = 4 * math.prod((sizes["chains"], sizes["draws"], *observed.shape))
            # The library's own refusal would name a scratch folder and advise on its arguments.
            if needed > (free := shutil.disk_usage(folder).free):
                reason = f"the draws take {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free"
                raise no_room(draws_path, reason)
            run, _ = run_sampler(model, sampler, seed, sizes, store=folder)
            run.header["seconds_with_storage"] = run.total_seconds
        else:
            run, _ = run_sampler(unstored, sampler, seed, sizes, conditional=False)
        if sampler != FAST:  # a shorter warm-up could make it choose another kernel
            timed = max(round(_TIMED_SHARE * sizes["draws"]), _FEWEST_TIMED)
            short = sizes | {name: min(sizes[name], timed) for name in ("warmup", "draws")}
            with warnings.catch_warnings(action="ignore", category=marco.ConvergenceWarning):
                repeats = [
                    run_sampler(unstored, sampler, seed, short, **options)[0].header
                    for _ in range(REPEATS)
                ]
            run.header.update(over_repeats(repeats, sizes["draws"]))
        runs.save(run_path, run.header | {"settings": settings}, run.arrays)
        if draws_path:
            (folder / "x.npy").replace(Path(draws_path))


def _without_storage(model: marco.Model, sampler: str) -> tuple[marco.Model, dict[str, Any]]:
    """A model and options with which `sampler` makes every image, and keeps none."""
    if sampler == "joint":
        return model, {"conditional": False}

    def summed(key: Any, y: Any) -> Any:
        return model.sample_conditional(key, y).sum()

    return marco.Model(model.log_marginal, summed, model.init), {}
