"""Calibrating both samplers, beside two controls that are wrong on purpose."""

import numpy as np

import marco
from marco_paper import runs
from marco_paper.calibration import chains
from marco_paper.calibration.ranks import draw_problems, ranks
from marco_paper.files import PathLike

EXCESS_VARIANCE = 0.2


def calibrate(path: PathLike, seed: int, size: int, replicates: int) -> None:
    """Store the ranks [quantity, replicate] of each sampler and control."""
    problems = draw_problems(seed, size, replicates)
    x, y = chains.posterior_draws(marco.marco_kernel, problems.observed, 2 * seed)
    oneblock = chains.posterior_draws(marco.oneblock_kernel, problems.observed, 2 * seed + 1)
    # The difference of two posterior draws has mean zero and twice the posterior's variance.
    wider = x + np.sqrt(EXCESS_VARIANCE / 2) * (np.roll(x, 1, axis=1) - np.roll(x, 2, axis=1))
    found = {
        "marco": ranks(problems, x, y),
        "oneblock": ranks(problems, *oneblock),
        "too_wide": ranks(problems, wider, y),
        "wrong_y": ranks(problems, np.roll(x, 1, axis=1), y),
    }
    header = {
        "seed": seed,
        "size": size,
        "replicates": replicates,
        "warmup": chains.WARMUP,
        "thinning": chains.THINNING,
        "kept": chains.KEPT,
        "excess_variance": EXCESS_VARIANCE,
    }
    runs.save(path, header, found)
