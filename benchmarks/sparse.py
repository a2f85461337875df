"""Long series, fields and crossed effects, beside NumPyro's NUTS and lme4.

Every run has a fresh process, and its time is the whole call: from the model to the draws. ESS is
the smallest bulk ESS over all variables. MarCo gets the centred form, finds its own sites, and runs
its default kernel. NUTS gets a chain on each of two cores, single precision, and both forms, of
which the better counts. It warms up, and then draws until a time limit.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import NUTS
from scipy.fft import idctn

import marco
from benchmarks import _report
from benchmarks._harness import Row, in_fresh_process

SUITE = "sparse"
CHAINS, DRAWS = 2, 2000
NUTS_WARMUP, NUTS_MOST_DRAWS, NUTS_SECONDS = 500, 4000, 45
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


@cache
def series(steps: int = 10_000) -> tuple[np.ndarray]:
    level, slope, noise = np.random.default_rng(0).normal(size=(3, steps))
    return (np.cumsum(0.3 * level + np.cumsum(0.01 * slope)) + noise,)


def trend(centred: bool, data: np.ndarray) -> None:
    """A local linear trend."""
    level_sd, slope_sd, noise = (
        numpyro.sample(name, dist.HalfNormal(scale))
        for name, scale in (("level_sd", 1), ("slope_sd", 0.1), ("noise", 2))
    )
    if centred:
        slope = numpyro.sample("slope", dist.GaussianRandomWalk(slope_sd, len(data)))
        level = numpyro.sample("level", FLAT.expand([len(data)]))
        steps = jnp.diff(level, prepend=0.0) - slope
        numpyro.factor("steps", dist.Normal(0, level_sd).log_prob(steps).sum())
    else:
        white = numpyro.sample("steps_white", dist.Normal().expand([2, len(data)]))
        slope = numpyro.deterministic("slope", jnp.cumsum(slope_sd * white[0]))
        level = numpyro.deterministic("level", jnp.cumsum(slope + level_sd * white[1]))
    numpyro.sample("data", dist.Normal(level, noise), obs=data)


@cache
def picture(side: int = 100) -> tuple[np.ndarray]:
    """A draw from the prior, whose eigenvectors on a grid are cosines, with noise."""
    rng, waves = np.random.default_rng(0), 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    eigenvalues = waves[:, None] + waves
    eigenvalues[0, 0] = np.inf
    field = idctn(rng.normal(size=(side, side)) / np.sqrt(eigenvalues), norm="ortho")
    return (3 + 0.5 * field + rng.normal(size=(side, side)),)


def icar(centred: bool, data: np.ndarray) -> None:
    """An intrinsic CAR field with a soft sum-to-zero constraint, and a flat intercept."""
    scale, noise = (numpyro.sample(name, dist.HalfNormal(2)) for name in ("scale", "noise"))
    intercept = numpyro.sample("intercept", FLAT)
    raw = numpyro.sample("field" if centred else "field_white", FLAT.expand(data.shape))
    unit = scale if centred else 1.0
    rough = sum(jnp.sum(jnp.diff(raw, axis=axis) ** 2) for axis in (0, 1))
    numpyro.factor("edges", -rough / (2 * unit**2) - (data.size - 1) * jnp.log(unit))
    numpyro.factor("zero", dist.Normal(0, 0.001 * data.size * unit).log_prob(raw.sum()))
    field = raw if centred else numpyro.deterministic("field", scale * raw)
    numpyro.sample("data", dist.Normal(intercept + field, noise), obs=data)


LEVELS = {"student": 2972, "lecturer": 1128, "department": 14}


@cache
def ratings(rows: int = 73_421) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """The sizes of lme4's InstEval. Students meet lecturers at random, which fills the most."""
    rng, codes = np.random.default_rng(0), {}
    for name, spread in (("student", 0.5), ("lecturer", 1.0)):
        chances = rng.lognormal(0, spread, LEVELS[name])
        more = rng.choice(LEVELS[name], rows - LEVELS[name], p=chances / chances.sum())
        codes[name] = rng.permutation(np.append(np.arange(LEVELS[name]), more))
    codes["department"] = codes["lecturer"] % LEVELS["department"]
    service = rng.integers(0, 2, rows).astype(float)
    data = 3.3 - 0.1 * service + 1.18 * rng.normal(size=rows)
    for (name, count), sd in zip(LEVELS.items(), (0.33, 0.52, 0.08), strict=True):
        data += sd * rng.normal(size=count)[codes[name]]
    return codes, service, data


def crossed(centred: bool, codes: dict, service: np.ndarray, data: np.ndarray) -> None:
    beta = numpyro.sample("beta", dist.Normal(0, 5).expand([2]))
    mean = beta[0] + beta[1] * service
    for name, count in LEVELS.items():
        sd = numpyro.sample(f"{name}_sd", dist.HalfNormal(1))
        if centred:
            effect = numpyro.sample(name, dist.Normal(0, sd).expand([count]))
        else:
            white = numpyro.sample(f"{name}_white", dist.Normal().expand([count]))
            effect = numpyro.deterministic(name, sd * white)
        mean += effect[codes[name]]
    numpyro.sample("data", dist.Normal(mean, numpyro.sample("noise", dist.HalfNormal(2))), obs=data)


class Case(NamedTuple):
    title: str
    model: Callable[..., None]
    data: Callable[..., tuple]
    larger: int  # the argument of `data` that makes it ten times as large


CASES = {
    "trend": Case("local linear trend, 10,000 steps", trend, series, 100_000),
    "icar": Case("intrinsic CAR, 100 × 100", icar, picture, 316),
    "crossed": Case("crossed, 73,421 rows", crossed, ratings, 734_210),
}


class Run(NamedTuple):
    seconds: float
    ess: float = np.nan
    rhat: float = np.nan
    draws: int = 0
    warm: float = np.nan  # the seconds until warm-up ended


def _judged(seconds: float, draws: dict[str, np.ndarray]) -> Run:
    found = [marco.diagnose(draws[name]) for name in draws]
    ess, rhat = min(f.ess_bulk.min() for f in found), max(f.rhat.max() for f in found)
    return Run(seconds, float(ess), float(rhat), next(iter(draws.values())).shape[1])


def run_marco(name: str) -> Run:
    case = CASES[name]
    data, start = case.data(), time.perf_counter()
    model = marco.from_numpyro(case.model, True, *data)
    posterior = marco.sample(model, chains=CHAINS, draws=DRAWS, progress=False).posterior
    seconds = time.perf_counter() - start
    return _judged(seconds, {name: values.values for name, values in posterior.data_vars.items()})


def run_stored(name: str, *size: int) -> Run:
    case = CASES[name]
    data, start = case.data(*size), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", marco.ConvergenceWarning)  # R-hat is noisy at this length
        model = marco.from_numpyro(case.model, True, *data)
        marco.sample(model, chains=CHAINS, draws=250, store=folder, progress=False)
        return Run(time.perf_counter() - start)


def run_nuts(name: str, centred: bool) -> Run:
    """NumPyro's kernel, a step at a time, so that it can draw until the limit."""
    case = CASES[name]
    data, start = case.data(), time.perf_counter()
    # Early warm-up, with no mass matrix yet, wastes deep trees.
    kernel = NUTS(partial(case.model, centred, *data), max_tree_depth=(8, 10))
    states = [
        kernel.init(jax.random.key(chain), NUTS_WARMUP, model_args=(), model_kwargs={})
        for chain in range(CHAINS)
    ]

    def step(state: Any) -> tuple[Any, dict]:
        state = kernel.sample(state, (), {})
        values = kernel.postprocess_fn((), {})(state.z)
        return state, {name: values[name] for name in values if not name.endswith("_white")}

    def chain(state: Any) -> tuple[float, list[dict]]:
        kept, warm = [], np.nan
        for number in range(NUTS_WARMUP + NUTS_MOST_DRAWS):
            state, values = compiled(state)
            kept.append(jax.device_get(values) if number >= NUTS_WARMUP else None)
            jax.block_until_ready(state)
            warm = time.perf_counter() if number == NUTS_WARMUP - 1 else warm
            if time.perf_counter() - start > NUTS_SECONDS and len(kept) >= NUTS_WARMUP + 100:
                break
        return warm - start, kept[NUTS_WARMUP:]

    compiled = jax.jit(step).lower(states[0]).compile()
    with ThreadPoolExecutor(CHAINS) as pool:
        warm, chains = zip(*pool.map(chain, states), strict=True)
    seconds, length = time.perf_counter() - start, min(map(len, chains))
    draws = {n: np.array([[x[n] for x in kept[:length]] for kept in chains]) for n in chains[0][0]}
    # One chain may be ahead of the other. Its further draws are credited, at the same ESS a draw.
    run = _judged(seconds, draws)
    return run._replace(ess=run.ess * np.mean(list(map(len, chains))) / length, warm=np.mean(warm))


LME4 = """
suppressMessages(library(lme4))
d <- read.csv(commandArgs(TRUE)[1])
formula <- data ~ service + (1 | student) + (1 | lecturer) + (1 | department)
cat(system.time(lmer(formula, d))[["elapsed"]])
"""


def lme4_seconds() -> float | None:
    """One REML fit with the defaults, if `Rscript` is on the path and has lme4."""
    codes, service, data = ratings()
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "ratings.csv"), Path(folder, "fit.R")
        pd.DataFrame({**codes, "service": service, "data": data}).to_csv(table, index=False)
        script.write_text(LME4)
        try:
            fit = subprocess.run(["Rscript", script, table], capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            print("lme4 was not timed: it needs `Rscript` on the path, with lme4 installed.")
            return None
    return float(fit.stdout)


def _compare(name: str) -> list[Row]:
    row = partial(Row, SUITE, CASES[name].title)
    ours, _, peak = in_fresh_process(run_marco, name)
    runs = {"MarCo": ours}
    for form, centred in (("centred", True), ("non-centred", False)):
        runs[f"NUTS, {form}"] = in_fresh_process(run_nuts, name, centred)[0]
    rows = []
    for label, run in runs.items():
        rows += [
            row(f"{label}: whole call, {CHAINS} × {run.draws:,} draws", [run.seconds], "s"),
            row(f"{label}: least ESS", [run.ess], ""),
            row(f"{label}: largest R-hat{' (not converged)' * (run.rhat > 1.05)}", [run.rhat], ""),
        ]
    peers = [run for run in runs.values() if run is not ours]
    whole = max(run.ess / run.seconds for run in peers)
    warm = max(run.ess / (run.seconds - run.warm) for run in peers)
    rate, is_crossed = ours.ess / ours.seconds, name == "crossed"
    rows += [
        row("MarCo: peak memory", [peak / 1e9], "GB", ceiling=2 if is_crossed else None),
        row("ESS per second of the whole call, MarCo / NUTS", [rate / whole], "x", floor=10),
        row("the same, if NUTS's warm-up and compilation were free", [rate / warm], "x"),
    ]
    if is_crossed and (seconds := lme4_seconds()):
        rows.append(row("one lme4 fit", [seconds], "s"))
        ratio = [ours.seconds / seconds]
        rows.append(row("whole call, MarCo / one lme4 fit", ratio, "x", ceiling=5))
    return rows


def _growth(name: str) -> list[Row]:
    case = CASES[name]
    small, _, small_peak = in_fresh_process(run_stored, name)
    large, _, peak = in_fresh_process(run_stored, name, case.larger)
    row = partial(Row, SUITE, f"{case.title}, and ten times that, with `store`")
    limit = None if name == "crossed" else 15
    return [
        row("whole call", [small.seconds], "s"),
        row("whole call, ten times as large", [large.seconds], "s"),
        row("peak memory, ten times as large", [peak / 1e9], "GB", ceiling=4),
        row("time, large / small", [large.seconds / small.seconds], "x", ceiling=limit),
        row("memory, large / small", [peak / small_peak], "x", ceiling=limit),
    ]


PARTS = {name: partial(_compare, name) for name in CASES}
PARTS |= {f"larger-{name}": partial(_growth, name) for name in CASES}


def run(repeats: int) -> list[Row]:
    """Each part runs once, as together they take about a quarter of an hour."""
    return [row for part in PARTS.values() for row in part()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sparse", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    for part in parser.parse_args().parts:
        print(_report.as_text(_report.tabulate(PARTS[part]())), flush=True)
