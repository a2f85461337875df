"""Which replicates the settings ask for, beside the first, which fills the paper's own tables."""

import hashlib
import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

Settings = Mapping[str, Any]


def _small_seeds(config: Settings, experiment: str, taken: list[int]) -> list[int]:
    small = config["small_replicates"]
    wanted = small["seeds"] if experiment in small["experiments"] else []
    return [seed for seed in wanted if seed not in taken]


def deblurring(config: Settings) -> dict[str, dict[str, Any]]:
    """The image, size and seed of each, under the name of its files."""
    own, small = config["deblurring"], config["small_replicates"]
    size, seeds = min(small["size"], own["size"]), _small_seeds(config, "deblurring", [])
    wanted = [
        *itertools.product(own["images"], [own["size"]], own["seeds"]),
        *itertools.product(small["images"], [size], seeds),
    ]
    return {
        f"{_file_name(image)}_size{size}_seed{seed}": {"image": image, "size": size, "seed": seed}
        for image, size, seed in wanted
        if (image, size, seed) != wanted[0]
    }


def _file_name(image: str) -> str:
    """A user's path gives a name that any disk and shell can hold, and that no other path gives."""
    if re.fullmatch("[a-z]+", image):
        return image
    stem = re.sub("[^a-z0-9]+", "-", Path(image).stem.lower()).strip("-")[:20] or "image"
    return f"{stem}-{hashlib.sha256(image.encode()).hexdigest()[:8]}"


def funnel(config: Settings) -> list[int]:
    seeds = config["funnel"]["demonstration"]["seeds"]
    return seeds[1:] + _small_seeds(config, "funnel", seeds)


def theory(config: Settings) -> list[int]:
    seeds = config["theory"].get("seeds", [config["theory"]["seed"]])
    return seeds[1:] + _small_seeds(config, "theory", seeds)


def beyond(config: Settings) -> list[int]:
    """The seeds that run only a few cases. Those in `beyond.seeds` run them all."""
    if config["parts"] != "both":
        return []
    return _small_seeds(config, "beyond", config["beyond"]["seeds"])
