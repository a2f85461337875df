"""Sampling the funnels. A run takes milliseconds, so one job makes many."""

import random
import statistics
from typing import Any

import marco
from marco_paper import runs
from marco_paper.files import PathLike, read_json
from marco_paper.samplers import BATCHED
from marco_paper.sampling import diagnose, run_sampler

_TIMING_REPEATS = 3


def demonstrate(
    funnels_path: PathLike, seed: int, sizes: dict[str, int], paths: dict[str, PathLike]
) -> None:
    """Store each sampler's draws, with the median times of a few identical runs."""
    (funnel,) = read_json(funnels_path)["funnels"]
    model = marco.models.funnel(**funnel)
    for sampler, path in paths.items():
        repeats = [run_sampler(model, sampler, seed, sizes) for _ in range(_TIMING_REPEATS)]
        (header, arrays), x = repeats[0]
        for name in ("sampling_seconds", "conditional_seconds"):
            header[name] = statistics.median(run.header[name] for run, _ in repeats)
        x = x[..., 0]
        runs.save(path, header | {"settings": funnel}, {"x": x, **diagnose("x", x), **arrays})


def scale(
    funnels_path: PathLike, sampler: str, seed: int, sizes: dict[str, int], path: PathLike
) -> None:
    """Store each funnel's y and diagnostics. Its x, diagnosed at once, is too large to keep."""
    variant = BATCHED if sampler == "oneblock" else sampler  # the same draws, and nothing is timed
    funnels = read_json(funnels_path)["funnels"]
    arrays: dict[str, Any] = {}
    # In any order the draws are the same. In different orders, jobs that run side by side share
    # the work of compiling.
    for index in random.sample(range(len(funnels)), len(funnels)):
        run, x = run_sampler(marco.models.funnel(**funnels[index]), variant, seed, sizes)
        funnels[index]["acceptance"] = run.header["acceptance"]
        found = run.arrays | diagnose("x", x)
        arrays |= {f"{index}/{name}": value for name, value in found.items()}
    header = {"sampler": sampler, "seed": seed, **sizes, "funnels": funnels}
    runs.save(path, header, dict(sorted(arrays.items())))
