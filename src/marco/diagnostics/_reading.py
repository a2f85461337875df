"""Some variables of an array [chain, draw, ...] that may be a file larger than memory."""

import math
import mmap

import numpy as np

SCAN_BYTES = 2**24


def _mapping(draws: np.ndarray) -> mmap.mmap | None:
    """The read-only file map behind `draws`, if any: its pages can be dropped at no loss."""
    base: object = draws
    while isinstance(base, np.ndarray):
        base = base.base
    if not isinstance(base, mmap.mmap) or not hasattr(mmap, "MADV_DONTNEED"):
        return None
    return base if memoryview(base).readonly else None


def pick_variables(draws: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
    """[chain, draw, variable], with variables numbered in C order."""
    chains, length = draws.shape[:2]
    count = math.prod(draws.shape[2:])
    mapping = _mapping(draws)
    if mapping is None and draws.flags.c_contiguous:
        return draws.reshape(chains, length, count)[..., which]
    picked = np.empty((chains, length, len(np.arange(count)[which])), draws.dtype)
    rows = max(SCAN_BYTES // (count * draws.itemsize), 1)
    for chain in range(chains):
        for start in range(0, length, rows):
            piece = draws[chain, start : start + rows]
            picked[chain, start : start + rows] = piece.reshape(len(piece), count)[:, which]
            if mapping is not None:  # pages that were touched would count as our memory
                mapping.madvise(mmap.MADV_DONTNEED)
    return picked
