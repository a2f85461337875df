"""Sampling the funnels. A run takes milliseconds, so one job makes many."""

import random
from functools import lru_cache
from typing import Any

import marco
from marco_paper import runs
from marco_paper.files import PathLike, read_json
from marco_paper.sampler_names import BATCHED
from marco_paper.sampling import REPEATS, diagnose, over_repeats, run_sampler

# The library compiles once for each model object, so the jobs of one process share theirs.
_funnel = lru_cache(maxsize=24)(marco.models.funnel)


def demonstrate(
    funnels_path: PathLike, seed: int, sizes: dict[str, int], paths: dict[str, PathLike]
) -> None:
    """Store each sampler's draws, with the median times of a few identical runs."""
    (funnel,) = read_json(funnels_path)["funnels"]
    model = marco.models.funnel(**funnel)
    # In turns, so that a slow spell of the machine falls on all samplers alike.
    turns = [[run_sampler(model, name, seed, sizes) for name in paths] for _ in range(REPEATS)]
    for path, repeats in zip(paths.values(), zip(*turns, strict=True), strict=True):
        (header, arrays), x = repeats[0]
        header |= over_repeats([run.header for run, _ in repeats], sizes["draws"])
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
        run, x = run_sampler(_funnel(**funnels[index]), variant, seed, sizes)
        funnels[index]["acceptance"] = run.header["acceptance"]
        found = run.arrays | diagnose("x", x)
        arrays |= {f"{index}/{name}": value for name, value in found.items()}
    header = {"sampler": sampler, "seed": seed, **sizes, "funnels": funnels}
    runs.save(path, header, dict(sorted(arrays.items())))
