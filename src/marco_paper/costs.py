"""Each heavy job's peak memory and time on one core, as a function of its size.

The constants follow the jobs' records in provenance.json on a busy machine: see docs/cluster.md.
"""

from typing import Any

Cost = dict[str, float]

# The most that a program of the study holds on an H100, by XLA's count. It is the joint sampler's
# buffer of draws, twice, and the host holds as much while it fetches them and joins the pieces.
GPU_PROGRAM_MB = 270


def _steps(config: dict[str, Any]) -> tuple[int, int]:
    """Steps of all chains together: with the warm-up, and kept."""
    sizes = config["sampling"]
    return sizes["chains"] * (sizes["warmup"] + sizes["draws"]), sizes["chains"] * sizes["draws"]


def deblurring(config: dict[str, Any]) -> Cost:
    """The joint sampler's, for all: samplers that are compared must get the same CPUs."""
    pixels, (steps, kept) = config["deblurring"]["size"] ** 2, _steps(config)
    return {
        "mem_mb": 720 + 4e-4 * pixels * config["sampling"]["chains"] + 2e-4 * kept,
        "seconds": 15 + 1.5e-7 * pixels * steps,
    }


def image_draws_bytes(config: dict[str, Any]) -> int:
    """Of one sampler."""
    return 4 * config["deblurring"]["size"] ** 2 * _steps(config)[1]


def pixel_diagnostics(config: dict[str, Any]) -> Cost:
    pixels, (_, kept) = config["deblurring"]["size"] ** 2, _steps(config)
    return {"mem_mb": 560 + 2e-3 * kept + 2e-4 * pixels, "seconds": 4 + 2.2e-7 * pixels * kept}


def funnels(config: dict[str, Any], count: int, dims: list[int]) -> Cost:
    """`count` runs at each of `dims`, none of them compiled yet."""
    steps, kept = _steps(config)
    return {
        "mem_mb": 600 + 15 * count * len(dims) + 2.5e-5 * kept * max(dims),
        "seconds": 5 + count * sum(4 + 2e-7 * steps * dim for dim in dims),
    }


def tomography(config: dict[str, Any]) -> Cost:
    """There are about 38 rays for each pixel of a side."""
    settings = config["beyond"]["tomography"]
    side, draws = max(settings["sides"]), settings["draws"]
    return {
        "mem_mb": 600 + 1.5e-3 * side**3 + 8e-5 * side**2 * draws,
        "seconds": 20 + 1e-6 * side**4 + 2e-7 * side**3 * draws,
    }


def inexact(config: dict[str, Any]) -> Cost:
    settings = config["beyond"]["inexact"]
    levels = len(settings["tolerances"]) + len(settings["dropped"])
    each = 4 + 2e-6 * settings["side"] ** 2 * settings["draws"]
    return {"mem_mb": 900 + 20 * levels, "seconds": 10 + levels * each}


def counts(config: dict[str, Any]) -> Cost:
    settings = config["beyond"]["counts"]
    values = settings["groups"] * (settings["draws"] + 500)
    return {
        "mem_mb": 1000 + 1e-4 * values,
        "seconds": 10 + len(settings["observations"]) * (10 + 1e-5 * values),
    }


def robust(config: dict[str, Any]) -> Cost:
    settings = config["beyond"]["robust"]
    values = settings["groups"] * (settings["draws"] + 500)
    return {
        "mem_mb": 1000 + 1e-4 * values + 0.02 * settings["groups"] * settings["observations"],
        "seconds": 20 + 1e-5 * values * settings["observations"],
    }


def deblurring_replicates(config: dict[str, Any], replicates: dict[str, Any]) -> Cost:
    """The largest one's: its sampler, and the diagnosis of at most 256 pixels in memory."""
    size = max((replicate["size"] for replicate in replicates.values()), default=0)
    cost = deblurring(config | {"deblurring": {"size": size}})
    values = min(size**2, 256) * _steps(config)[1]
    return {"mem_mb": cost["mem_mb"] + 1.6e-5 * values, "seconds": cost["seconds"] + 3e-7 * values}


def theory(config: dict[str, Any]) -> Cost:
    draws = config["theory"]["draws"]
    return {"mem_mb": 500 + draws / 75, "seconds": 20 + draws / 2000}
