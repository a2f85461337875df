"""Timing the samplers apart from the storage of their images, which can take the longer."""

import warnings
from typing import Any

import marco
from marco_paper.sampler_names import BATCHED, SAMPLERS
from marco_paper.sampling import REPEATS, over_repeats, run_sampler

# A repeat makes this share of the draws, since every draw costs the same.
_SHARE, _FEWEST_DRAWS = 1 / 25, 100
_JOINT_WARMUP = 20  # what its step costs does not depend on what it accepts


def time_samplers(model: marco.Model, seed: int, sizes: dict[str, int]) -> dict[str, Any]:
    """Each sampler's times, from short runs that make every image and keep none."""

    def summed(key: Any, y: Any) -> Any:
        return model.sample_conditional(key, y).sum()

    unstored = marco.Model(model.log_marginal, summed, model.init)
    steps = max(round(_SHARE * sizes["draws"]), _FEWEST_DRAWS)
    short = sizes | {name: min(sizes[name], steps) for name in ("warmup", "draws")}

    def run(sampler: str) -> dict[str, Any]:
        if sampler == "joint":
            brief = short | {"warmup": _JOINT_WARMUP}
            return run_sampler(model, sampler, seed, brief, conditional=False)[0].header
        return run_sampler(unstored, sampler, seed, short)[0].header

    # In turns, so that a slow spell of the machine falls on all samplers alike.
    samplers = (*SAMPLERS, BATCHED)
    with warnings.catch_warnings(action="ignore", category=marco.ConvergenceWarning):
        turns = [{sampler: run(sampler) for sampler in samplers} for _ in range(REPEATS)]
    return {
        sampler: over_repeats([turn[sampler] for turn in turns], sizes["draws"])
        for sampler in samplers
    }
