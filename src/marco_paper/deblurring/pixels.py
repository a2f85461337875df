"""What is kept of the image draws: every pixel's diagnostics, mean and standard deviation."""

import math
from pathlib import Path

import numpy as np

from marco_paper import runs
from marco_paper.files import PathLike
from marco_paper.sampling import diagnose

_CHUNK_VALUES = 2**20


def diagnose_pixels(run_path: PathLike, draws_path: PathLike, path: PathLike) -> None:
    draws = runs.map_draws(draws_path)
    mean, sd = moments(draws)
    arrays = {"x_mean": mean, "x_sd": sd, **diagnose("x", draws)}
    runs.save(path, runs.load(run_path).header, arrays)


def moments(draws: np.memmap) -> tuple[np.ndarray, np.ndarray]:
    """Mean and sd over chains and draws. It reads the file, as mapped pages count as memory."""
    count, shape = math.prod(draws.shape[:2]), draws.shape[2:]
    pixels = math.prod(shape)
    first = np.array(draws[0, 0], float).ravel()  # sums about it do not cancel
    total, squares = np.zeros(pixels), np.zeros(pixels)
    with Path(str(draws.filename)).open("rb") as file:
        file.seek(draws.offset)
        per_chunk = max(1, _CHUNK_VALUES // pixels) * pixels
        while (chunk := np.fromfile(file, draws.dtype, per_chunk)).size:
            offsets = chunk.reshape(-1, pixels) - first
            total += offsets.sum(axis=0)
            squares += np.einsum("ij,ij->j", offsets, offsets)
    variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
    return (first + total / count).reshape(shape), np.sqrt(variance).reshape(shape)
