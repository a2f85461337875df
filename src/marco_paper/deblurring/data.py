"""The blurred, noisy observation."""

from typing import Any

import numpy as np

import marco
from marco_paper import runs
from marco_paper.files import PathLike
from marco_paper.pictures import read_picture


def synthesize(path: PathLike, settings: dict[str, Any]) -> None:
    sharp = read_picture(settings["image"], settings["size"])
    s1, s2, rho = (settings["blur"][name] for name in ("s1", "s2", "rho"))
    noise = np.random.default_rng(settings["seed"]).standard_normal(sharp.shape)
    observed = marco.models.blur(sharp, s1, s2, rho) + settings["noise_sd"] * noise
    true_y = np.array([np.log(s1), np.log(s2), np.arctanh(rho)])
    runs.save(path, settings, {"sharp": sharp, "observed": observed, "true_y": true_y})
