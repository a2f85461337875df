"""`from_operator` on tomography, beside Gibbs sampling: CUQIpy's, and an exact one.

ESS is the smallest bulk ESS over both precisions and all pixels. MarCo is charged for the whole
call, with the packages imported. Both peers start from a posterior draw, and pay for no warm-up.
CUQIpy runs a chain on each of two cores, until a time limit.

CUQIpy pins its own NumPy, so it is installed into results/cuqipy, unless CUQIPY_PYTHON names an
interpreter that has it. Counts of solves do not depend on the machine, and are taken once.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, special

import marco
from benchmarks._harness import Row, in_fresh_process
from marco.sampling._result import load_arviz
from marco.solvers.operators._priors import laplacian
from marco_paper.beyond import diagonal, gibbs
from marco_paper.beyond.projection import PRIORS, problem

SUITE = "operators"
PEER, PEER_SECONDS = "cuqipy==1.5.1", 120
PEER_STEPS = 100  # of its solver, from the last draw. Its default of 10 gives a wrong posterior.
CHAINS = 4
DRAWS = {32: 250, 64: 250, 128: 400, 256: 100}  # side -> MarCo's draws a chain
LARGEST_GIBBS = 128  # beyond it, the decomposition behind a long run takes over 10 GB


def _least_ess(*variables: Any) -> float:
    return min(float(marco.diagnose(np.asarray(draws)).ess_bulk.min()) for draws in variables)


def _precisions(posterior: Any) -> np.ndarray:
    return np.stack([posterior[name].values for name in PRIORS], axis=-1)


def spectral(side: int, seed: int) -> tuple[float, float, np.ndarray, np.ndarray]:
    """(ESS, seconds, the precisions' draws, the last x)."""
    matrix, data = problem(side)
    load_arviz()
    start = time.perf_counter()
    model = marco.from_operator(matrix, data, (side, side), progress=False, **PRIORS)
    posterior = marco.sample(model, seed, progress=False).posterior
    seconds, x = time.perf_counter() - start, posterior["x"].values
    assert posterior.attrs["route"] == "spectral"
    return _least_ess(_precisions(posterior), x), seconds, _precisions(posterior), x[-1, -1].copy()


def _peer_python() -> str | None:
    if given := os.environ.get("CUQIPY_PYTHON"):
        return given
    folder = Path("results/cuqipy").absolute()
    python = str(folder / "bin" / "python")
    for command in ([sys.executable, "-m", "venv", folder], [python, "-m", "pip", "install", PEER]):
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            print(f"CUQIpy is SKIPPED, as it could not be installed:\n{done.stderr}", flush=True)
            return None
    return python


def cuqipy(python: str, x: np.ndarray, start: np.ndarray, seconds: int) -> tuple[np.ndarray, float]:
    """[chain, draw, the precisions and then the pixels], and the seconds that they took."""
    matrix, data = problem(len(x))
    with tempfile.TemporaryDirectory() as name:
        folder, script = Path(name), Path(__file__).with_name("_cuqi_gibbs.py")
        sparse.save_npz(folder / "matrix.npz", matrix)
        sparse.save_npz(folder / "precision.npz", laplacian(x.shape).precision)
        laws = dict(zip(("noise_law", "prior_law"), PRIORS.values(), strict=True))
        np.savez(folder / "problem.npz", data=data, x=x, noise=start[:1], prior=start[1:], **laws)
        chains = [
            subprocess.Popen(
                [python, script, folder, *map(str, (seed, seconds, PEER_STEPS))],
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                stdout=subprocess.DEVNULL,
            )
            for seed in range(2)
        ]
        if any([chain.wait() for chain in chains]):  # noqa: C419  (wait for both)
            raise RuntimeError("CUQIpy failed: see above.")
        found = [dict(np.load(folder / f"chain{seed}.npz")) for seed in range(2)]
    length = min(len(chain["draws"]) for chain in found)
    used = max(chain["seconds"] * length / len(chain["draws"]) for chain in found)
    return np.stack([chain["draws"][:length] for chain in found]), float(used)


def against_cuqipy(repeats: int, side: int = 64, limit: int = PEER_SECONDS) -> list[Row]:
    runs = [in_fresh_process(spectral, side, seed)[0] for seed in range(repeats)]
    ess, seconds = np.array([run[:2] for run in runs]).T
    case, (exact, x) = f"{side}², spectral", runs[0][2:]
    rows = [Row(SUITE, case, "whole call", seconds, "s"), Row(SUITE, case, "ESS", ess, "")]
    if (python := _peer_python()) is None:
        return rows
    draws, used = cuqipy(python, x, exact[-1, -1], limit)
    theirs = _least_ess(draws)
    gaps = (draws[..., :2].mean(axis=(0, 1)) - exact.mean(axis=(0, 1))) / exact.std(axis=(0, 1))
    return [
        *rows,
        Row(SUITE, case, f"CUQIpy's draws in {used:.0f} s", [draws[..., 0].size], ""),
        Row(SUITE, case, "CUQIpy's ESS", [theirs], ""),
        Row(SUITE, case, "CUQIpy's worse precision is off by", [abs(gaps).max()], "sd", ceiling=1),
        Row(
            SUITE, case, "ESS a second / CUQIpy's", ess / seconds / (theirs / used), "x", floor=200
        ),
    ]


def iterative(side: int, draws: int) -> tuple[float, int, np.ndarray]:
    """(ESS, solves, the precisions' draws)."""
    warnings.filterwarnings("ignore", "R-hat")  # the runs are short by design
    model = marco.from_operator(*problem(side), (side, side), route="iterative", **PRIORS)
    with tempfile.TemporaryDirectory() as store:
        sizes = {"chains": CHAINS, "draws": draws}
        posterior = marco.sample(model, store=store, progress=False, **sizes).posterior
        ess = _least_ess(_precisions(posterior), posterior["x"].values)
        return ess, posterior.attrs["solves"], _precisions(posterior)


def long_gibbs(side: int, start: np.ndarray, draws: int = 4000) -> float:
    """The precisions' ESS a draw. With any solver that converges the chain is this one, at one
    solve a draw. It is run where the operator is diagonal, so that it can be long."""
    task = diagonal.diagonalise(side, problem(side)[1])
    chain = gibbs.gibbs(task, np.log(start), draws, np.random.default_rng(0))
    return _least_ess(chain.y) / (CHAINS * draws)


def best_for_gibbs(side: int, precisions: np.ndarray) -> float:
    """A ceiling on Gibbs's ESS a draw, from the posterior alone.

    Its correlation at lag one is 1 − var(f | x) / var(f) (Liu, Wong and Kong, 1994), and later
    ones fall no faster than its powers.
    """
    counts = np.array([len(problem(side)[1]), side**2 - 1])
    given_x = special.polygamma(1, counts / 2 + [shape for shape, _ in PRIORS.values()])
    share = (given_x / np.log(precisions).var(axis=(0, 1))).min()
    return float(share / (2 - share))


def against_own_gibbs(side: int) -> list[Row]:
    ours, case = DRAWS[side], f"{side}², iterative"
    (ess, solves, precisions), _, peak = in_fresh_process(iterative, side, ours)
    best, floor = best_for_gibbs(side, precisions), 3 if side == 128 else None
    rows = [
        Row(SUITE, case, "ESS a draw", [ess / (CHAINS * ours)], ""),
        Row(SUITE, case, "of the precisions", [_least_ess(precisions) / (CHAINS * ours)], ""),
        Row(SUITE, case, "ESS a solve", [ess / solves], ""),
        Row(SUITE, case, "peak memory", [peak / 1e6], "MB", ceiling=2000),
        Row(SUITE, case, "Gibbs's ESS a draw, at most", [best], ""),
        Row(SUITE, case, "ESS a solve / that ceiling", [ess / solves / best], "x"),
    ]
    if side <= LARGEST_GIBBS:
        found = in_fresh_process(long_gibbs, side, precisions[:, -1])[0]
        rows.append(Row(SUITE, case, "Gibbs's ESS a draw, in a long run", [found], ""))
        rows.append(Row(SUITE, case, "ESS a solve / that", [ess / solves / found], "x", floor))
    return rows


def run(repeats: int) -> list[Row]:
    return against_cuqipy(repeats) + [row for side in DRAWS for row in against_own_gibbs(side)]
