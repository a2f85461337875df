"""An experiment is a list of cases. Its data and each of its runs are one file, with them all."""

import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from marco_paper import runs
from marco_paper.contention import CpuWait
from marco_paper.devices import describe_device
from marco_paper.files import PathLike


class CaseRecord(NamedTuple):
    facts: dict[str, Any]  # the columns of its row in the table
    arrays: dict[str, np.ndarray]


class CaseDraws(NamedTuple):
    y: np.ndarray  # [chain, draw, 2]
    x: np.ndarray  # [chain, draw, ...]
    facts: dict[str, Any] | None = None


def save(path: PathLike, cases: Iterable[CaseRecord]) -> None:
    cases = list(cases)
    arrays = {f"{i}/{name}": a for i, case in enumerate(cases) for name, a in case.arrays.items()}
    runs.save(path, {"cases": [case.facts for case in cases]}, arrays)


def load(path: PathLike) -> list[CaseRecord]:
    header, arrays = runs.load(path)
    cases = [CaseRecord(facts, {}) for facts in header["cases"]]
    for key, array in arrays.items():
        index, name = key.split("/")
        cases[int(index)].arrays[name] = array
    return cases


def sample_all(
    draw: Callable[[CaseRecord, str, int, int], CaseDraws],
    data_path: PathLike,
    sampler: str,
    seed: int,
    draws: int,
    path: PathLike,
) -> None:
    """Store each case's y, and the call's time. x, diagnosed at once, is too large to keep."""
    import arviz  # noqa: F401  (imports are on nobody's clock)

    import marco

    def run(case: CaseRecord) -> CaseRecord:
        with CpuWait() as wait, warnings.catch_warnings():
            warnings.simplefilter("ignore", marco.ConvergenceWarning)  # R-hat goes into the table
            start = time.perf_counter()
            y, x, facts = draw(case, sampler, seed, draws)
            seconds = time.perf_counter() - start
        times = {"seconds": seconds, "cpu_wait_per_sec": wait.share, "device": describe_device()}
        x = x.reshape(*x.shape[:2], -1)
        found = marco.diagnose(x)
        arrays = {"y": y, "x_rhat": found.rhat, "x_ess": found.ess_bulk}
        arrays |= {"x_mean": x.mean((0, 1), float), "x_sd": x.std((0, 1), float)}
        return CaseRecord(
            {"sampler": sampler, **case.facts, "seed": seed, **(facts or {}), **times}, arrays
        )

    save(path, map(run, load(data_path)))


def few_cases(experiment: str, every: list[CaseRecord]) -> list[CaseRecord]:
    """For a small replicate: the two coarsest grids, the coarsest levels, or the two ends."""
    if experiment == "tomography":
        return every[:2]
    if experiment == "inexact":
        coarsest = {case.facts["ingredient"]: case for case in reversed(every)}
        return list(coarsest.values())[::-1]
    return every[:1] + every[1:][-1:]
