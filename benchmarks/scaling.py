"""How time and memory grow with the pixels and with the draws, while x streams to disk.

"Time" is sampling y and drawing x. The whole call adds compilation and warm-up. Every run has a
fresh process, and the peak is that process's.
"""

import tempfile
import time
import warnings

import numpy as np

import marco
from benchmarks._harness import Row, in_fresh_process
from benchmarks._problem import observed

SUITE = "scaling"
SIDES = (64, 128, 256, 512, 1024)
CHAINS, WARMUP, DRAWS = 2, 500, 250
# The long run writes 0.5 GB at 64² and 2 GB at 128², where the page cache can set the pace.
LONG_SIDES, LONG_DRAWS = (64, 128), 1500
SLACK = 2.0  # a larger image falls out of the caches, whatever its arithmetic costs


def streamed(side: int, draws: int, seed: int) -> tuple[float, float]:
    warnings.simplefilter("ignore", marco.ConvergenceWarning)  # the runs are short by design
    data, start = observed("camera", side), time.perf_counter()
    with tempfile.TemporaryDirectory() as store:
        sizes = {"chains": CHAINS, "warmup": WARMUP, "draws": draws}
        model = marco.models.deblurring(data)
        attrs = marco.sample(model, seed, store=store, progress=False, **sizes).posterior.attrs
        return attrs["sampling_seconds"] + attrs["conditional_seconds"], time.perf_counter() - start


def _measure(side: int, draws: int, repeats: int) -> np.ndarray:
    """[time, whole call, peak MB] by repeat."""
    runs = [in_fresh_process(streamed, side, draws, seed) for seed in range(repeats)]
    return np.array([[*seconds, peak / 1e6] for seconds, _, peak in runs]).T


def run(repeats: int) -> list[Row]:
    rows, per_work = [], {}
    for side in SIDES:
        seconds, whole, peak = _measure(side, DRAWS, repeats)
        per_work[side] = seconds / (side**2 * np.log(side**2))
        rows += [
            Row(SUITE, f"{side}² pixels", "time", seconds, "s"),
            Row(SUITE, f"{side}² pixels", "whole call", whole, "s"),
            Row(SUITE, f"{side}² pixels", "peak memory", peak, "MB"),
        ]
    growth = per_work[SIDES[-1]] / per_work[SIDES[0]]
    case = f"{SIDES[-1]}² / {SIDES[0]}² pixels"
    rows.append(Row(SUITE, case, "time per n log n", growth, "x", ceiling=SLACK))

    for side in LONG_SIDES:
        longer = _measure(side, 10 * LONG_DRAWS, repeats) / _measure(side, LONG_DRAWS, repeats)
        case = f"ten times the draws at {side}²"
        rows.append(Row(SUITE, case, "time", longer[0], "x", ceiling=12))
        rows.append(Row(SUITE, case, "peak memory", longer[2], "x", ceiling=1.1))
    return rows
