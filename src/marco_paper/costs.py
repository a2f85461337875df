"""Each heavy job's peak memory and time on one core, as a function of its size.

The constants are fitted to the jobs' own records in provenance.json. docs/cluster.md has the
measurements.
"""

from typing import Any

Cost = dict[str, float]


def _steps(config: dict[str, Any]) -> tuple[int, int]:
    """Steps of all chains together: with the warm-up, and kept."""
    sizes = config["sampling"]
    return sizes["chains"] * (sizes["warmup"] + sizes["draws"]), sizes["chains"] * sizes["draws"]


def deblurring(config: dict[str, Any]) -> Cost:
    """The dearest sampler's, for all: samplers that are compared must get the same CPUs."""
    pixels, (steps, _) = config["deblurring"]["size"] ** 2, _steps(config)
    return {
        "mem_mb": 800 + 4e-4 * pixels * config["sampling"]["chains"],
        "seconds": 10 + 6e-8 * pixels * steps,
    }


def pixel_diagnostics(config: dict[str, Any]) -> Cost:
    pixels, (_, kept) = config["deblurring"]["size"] ** 2, _steps(config)
    return {"mem_mb": 600 + 2e-3 * kept, "seconds": 4 + 7e-8 * pixels * kept}


def funnels(config: dict[str, Any], count: int, dims: list[int]) -> Cost:
    """`count` runs at each of `dims`."""
    steps, kept = _steps(config)
    return {
        "mem_mb": 700 + 3e-5 * kept * max(dims),
        "seconds": 5 + count * sum(2 + 1e-7 * steps * dim for dim in dims),
    }
