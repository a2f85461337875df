"""An output folder's results, as the estimates and the times that can be compared."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from marco_paper import runs
from marco_paper.beyond import cases
from marco_paper.compare import _estimates as estimates
from marco_paper.compare._estimates import Estimate
from marco_paper.compare._pixel_variance import log_pixel_variance
from marco_paper.errors import StudyError
from marco_paper.files import damaged, read_json
from marco_paper.recipes._provenance import FORMAT_VERSION
from marco_paper.recipes._recipes import flatten
from marco_paper.runs import Run
from marco_paper.theory.store import read_table

Found = Iterator[tuple[str, Estimate]]

# The theory's columns that come from JAX's random numbers. NumPy's are the same on any device.
_WITH_ERRORS = {"hessian": "estimate", "acceptance": "measured"}
_NOT_EXACT = r"transitions\..*|.*\.(standard_error|without_covariance|draws)"
_RESTORATION_ESS = 25  # at least, of a run that has converged. The ESS itself is not stored.


class Build(NamedTuple):
    settings: dict[str, Any]
    versions: dict[str, Any]
    verdicts: dict[str, str] | None
    seconds: dict[str, float]  # of each rule's jobs
    # By run and then by seed, where seeds sample the same problem; and otherwise under None.
    estimates: dict[str, dict[int | None, dict[str, Estimate]]]


def read_build(folder: Path) -> Build:
    """Only what provenance.json lists is read, since earlier settings may have left more."""
    if not (path := folder / "provenance.json").is_file():
        raise StudyError(
            f"{folder} has no provenance.json. Name the output folder of a finished build, such as "
            "results/full."
        )
    provenance = read_json(path)
    if not isinstance(provenance, dict) or not provenance.keys() >= {"config", "jobs", "packages"}:
        raise damaged(path, "it lacks the settings, the jobs or the packages")
    if provenance.get("format_version", 1) > FORMAT_VERSION:
        raise StudyError(f"{path} has a later format than this release reads. Upgrade marco-mcmc.")
    jobs = provenance["jobs"].values()
    seconds: dict[str, float] = defaultdict(float)
    for job in jobs:
        seconds[job["rule"]] += job.get("seconds", 0)
    versions = {key: provenance.get(key) for key in ("version", "commit", "digest")}
    versions = {f"marco-mcmc {key}": value for key, value in versions.items()}
    versions["devices"] = ", ".join(sorted({job["device"] for job in jobs if "device" in job}))
    verdicts = None
    if (folder / "claims.csv").is_file():
        verdicts = dict(read_table(folder / "claims.csv")[["id", "verdict"]].to_numpy())
    names = sorted({name for job in jobs for name in job["outputs"]})
    return Build(
        flatten(provenance["config"]),
        versions | provenance["packages"],
        verdicts,
        seconds,
        _all_estimates(folder, names),
    )


def _all_estimates(folder: Path, names: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = defaultdict(dict)
    for name in filter(re.compile(r"(data|runs)/.*\.npz").fullmatch, names):
        try:
            key, seed, values = _read(folder, name)
            found[key][seed] = dict(values)
        except FileNotFoundError as error:
            raise StudyError(f"{error.filename} is missing. Finish that build first.") from error
        except (KeyError, IndexError) as error:
            raise damaged(folder / name, f"it lacks {error}") from error
    return found


def _read(folder: Path, name: str) -> tuple[str, int | None, Found]:
    run, key = runs.load(folder / name), name.removesuffix(".npz")
    parts = Path(key).parts
    any_seed = re.sub(r"_seed\d+$", "", key)
    match parts:
        case ("data", *_):
            return key, None, ((name, Estimate(array)) for name, array in run.arrays.items())
        case ("runs", "deblurring", sampler):
            if sampler in ("joint", "oneblock", "marco"):
                pixels = runs.load(folder / f"diagnostics/deblurring/{sampler}.npz")
                run = Run(run.header, run.arrays | pixels.arrays)
            return key, None, _deblurring(run, folder / "data/deblurring.npz")
        case ("runs", "replicates", "deblurring", replicate, _):
            return key, None, _deblurring(run, folder / f"data/replicates/{replicate}.npz")
        case ("runs", "funnel", "demonstration", sampler):
            return key, run.header["seed"], _funnel(run)
        case ("runs", "replicates", "funnel", _):
            key = f"runs/funnel/demonstration/{run.header['sampler']}"
            return key, run.header["seed"], _funnel(run)
        case ("runs", "funnel", "scaling", _):
            return any_seed, run.header["seed"], _scaling(run)
        case ("runs", "beyond", _, _) | ("runs", "replicates", "beyond", _, _):
            return any_seed, run.header["cases"][0]["seed"], _beyond(folder / name)
        case ("runs", "theory") | ("runs", "replicates", "theory", _):
            return key, None, _theory(run)
        case ("runs", "recovery"):
            return key, None, _recovery(run)
        case ("runs", "calibration"):
            return key, None, _calibration(run)
        case ("runs", "restoration"):
            return key, None, _restoration(run)
    return key, None, iter(())  # a stage of the user's


def _chain(y: np.ndarray, where: str = "") -> Found:
    for name, estimate in estimates.moments(y).items():
        yield f"{name} of y{where}", estimate
    yield f"rate of moves{where}", estimates.move_rate(y)


def _deblurring(run: Run, data_path: Path) -> Found:
    found = run.arrays
    yield from _chain(found["y"])
    if "x_mean" not in found:
        return
    own = estimates.unconverged(found["y_rhat"])
    yield "pixel means", estimates.from_mcse(found["x_mean"], found["x_mcse"], found["x_ess"], own)
    yield "log of the median pixel's ESS", estimates.log_ess(found["x_ess"], found["y"])
    if run.header["sampler"] != "joint":
        observed = runs.load(data_path).arrays["observed"]
        yield "log of the pixels' variance over the model's", log_pixel_variance(observed, run, own)


def _funnel(run: Run) -> Found:
    x, y = run.arrays["x"], run.arrays["y"]
    yield from _chain(y)
    for name, estimate in estimates.moments(x * np.exp(-y / 2)).items():
        yield f"{name} of x over its conditional sd", estimate
    if run.header["sampler"] != "joint":
        yield "log of x's ESS", estimates.log_ess(run.arrays["x_ess"], y)


def _scaling(run: Run) -> Found:
    for index, funnel in enumerate(run.header["funnels"]):
        y, where = run.arrays[f"{index}/y"], f" at σ = {funnel['sigma']:g}, d = {funnel['dim']}"
        yield from _chain(y, where)
        if run.header["sampler"] != "joint":
            ess = run.arrays[f"{index}/x_ess"]
            yield f"log of x's ESS{where}", estimates.log_ess(ess, y)


def _beyond(path: Path) -> Found:
    for facts, found in cases.load(path):
        keys = ("side", "ingredient", "level", "observations")
        where = " at " + ", ".join(f"{key} {facts[key]}" for key in keys if key in facts)
        y, ess = found["y"], np.maximum(found["x_ess"], 1)
        for name, estimate in estimates.moments(y).items():
            yield f"{name} of y{where}", estimate
        own = estimates.unconverged(np.median(found["x_rhat"]))
        mcse = found["x_sd"] / np.sqrt(ess)
        yield f"means of x{where}", estimates.from_mcse(found["x_mean"], mcse, ess, own)
        yield f"log variance of x{where}", estimates.log_variance(found["x_sd"], ess.min(), own)


def _theory(run: Run) -> Found:
    for name, values in run.arrays.items():
        table, column = name.split(".")
        if _WITH_ERRORS.get(table) == column:
            # The acceptance table's errors are taken between eight chains.
            freedom = 7 if table == "acceptance" else 100
            yield name, Estimate(values, run.arrays[f"{table}.standard_error"], freedom)
        elif not re.fullmatch(_NOT_EXACT, name):
            yield name, Estimate(values, of_the_chains=name == "mixing.measured")


def _recovery(run: Run) -> Found:
    yield "image", Estimate(run.arrays["sharp"])
    yield from _chain(run.arrays["y"])


def _calibration(run: Run) -> Found:
    for sampler, ranks in run.arrays.items():
        centred = ranks / run.header["kept"] - 0.5
        for name, values in {"mean": centred, "spread": centred**2}.items():
            count = values.shape[1]
            error = values.std(axis=1, ddof=1) / np.sqrt(count)
            yield f"{name} of the ranks, {sampler}", Estimate(values.mean(1), error, count - 1)


def _restoration(run: Run) -> Found:
    for name in filter(re.compile(r"\d+_(truth|observed)").fullmatch, run.arrays):
        yield name, Estimate(run.arrays[name])
    for row in run.header["rows"]:
        means, sds = ([row[key + end] for key in ("s1", "s2", "rho")] for end in ("", "_sd"))
        ess = 1 if estimates.unconverged(row["rhat"]) else _RESTORATION_ESS
        blur = Estimate(np.array(means), np.array(sds) / np.sqrt(ess))
        yield f"blur of {row['image']}, {row['fit']}", blur
