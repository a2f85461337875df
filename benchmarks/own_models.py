"""`from_numpyro` beside NumPyro's NUTS and nutpie, on models like those in examples/.

Each peer gets a chain on each of two cores, and whichever of the centred and non-centred forms
serves its whole call better. NumPyro has its default single precision and a dense mass matrix for
the hyperparameters. MarCo gets the centred form, finds its sites and chooses its kernel. Every run
has a fresh process. nutpie also gets the better of its two metrics, and runs in the Python that
`MARCO_NUTPIE_PYTHON` names, if any: conda-forge's PyTensor is linked to a BLAS, and pip's is not.

ESS is the smallest bulk ESS over all variables. "Whole call" is from the model to the result, with
the packages imported. "After warm-up" includes, for MarCo, drawing x and checking the draws.
"""

import importlib
import itertools
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from threadpoolctl import threadpool_limits

import marco
from benchmarks import _data
from benchmarks._harness import Row, in_fresh_process
from benchmarks._numpyro import timed_nuts

SUITE = "own_models"
CHAINS, WARMUP, DRAWS = 2, 500, 2000
FORMS = {"centred": True, "non-centred": False}


def _normal(name: str, centred: bool, prior: Any, colour: Callable[[Any], Any]) -> Any:
    if centred:
        return numpyro.sample(name, prior)
    white = dist.Normal().expand(prior.shape()).to_event(prior.event_dim)
    return numpyro.deterministic(name, colour(numpyro.sample(f"{name}_white", white)))


def schools(centred: bool) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    theta = _normal("theta", centred, dist.Normal(mu, tau).expand([8]), lambda z: mu + tau * z)
    sd, data = _data.schools()
    numpyro.sample("data", dist.Normal(theta, sd), obs=data)


def mixed(centred: bool, groups: int = 1000) -> None:
    group, t, design, data = _data.mixed(groups)
    mu = numpyro.sample("mu", dist.Normal(0, 5).expand([2]))
    beta = numpyro.sample("beta", dist.Normal(0, 5).expand([2]))
    scales = numpyro.sample("scales", dist.HalfNormal(2).expand([2]))
    root = scales[:, None] * numpyro.sample("correlation", dist.LKJCholesky(2, 2.0))
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    prior = dist.MultivariateNormal(mu, scale_tril=root).expand([groups])
    line = _normal("line", centred, prior, lambda z: mu + z @ root.T)[group]
    mean = line[:, 0] + line[:, 1] * t + design @ beta
    numpyro.sample("data", dist.Normal(mean, noise), obs=data)


def process(centred: bool) -> None:
    grid, data = _data.process()
    amplitude = numpyro.sample("amplitude", dist.LogNormal(0, 0.7))
    length = numpyro.sample("length", dist.LogNormal(0, 0.7))
    noise = numpyro.sample("noise", dist.LogNormal(-1, 1))
    # A jitter that single precision can carry.
    shape = jnp.exp(-0.5 * ((grid[:, None] - grid) / length) ** 2) + 1e-4 * jnp.eye(40)
    root = amplitude * jnp.linalg.cholesky(shape)
    f = _normal("f", centred, dist.MultivariateNormal(0.0, scale_tril=root), lambda z: root @ z)
    numpyro.sample("data", dist.Normal(f, noise), obs=data)


def inverse(centred: bool) -> None:
    blur, data = _data.inverse()
    noise = numpyro.sample("noise", dist.LogNormal(-3, 1.5))
    step = numpyro.sample("step", dist.LogNormal(-2, 1.5))
    walk = dist.GaussianRandomWalk(step, 64)
    signal = _normal("signal", centred, walk, lambda z: step * jnp.cumsum(z))
    numpyro.sample("data", dist.Normal(blur @ signal, noise), obs=data)


class Case(NamedTuple):
    model: Callable[..., None]
    dense_mass: Any
    target_accept: float = 0.8
    floor: float = 4  # of the whole call's ESS per second, over NumPyro's


MIXED = "mixed model, 1,000 groups"
CASES = {
    MIXED: Case(mixed, [("mu", "beta", "scales", "correlation", "noise")], floor=5),
    "eight schools": Case(schools, False, target_accept=0.9),
    "Gaussian process, 40 points": Case(process, True),
    "inverse problem, 64 unknowns": Case(inverse, True),
}


class Run(NamedTuple):
    ess: float
    sampling_seconds: float
    whole_seconds: float

    @property
    def rate(self) -> float:
        return self.ess / self.sampling_seconds

    @property
    def whole_rate(self) -> float:
        return self.ess / self.whole_seconds


def _smallest_ess(draws: dict[str, Any]) -> float:
    flat = [np.asarray(draws[name], float) for name in draws if not name.endswith("_white")]
    table = np.concatenate([a.reshape(*a.shape[:2], -1) for a in flat], axis=2)
    # Only a Cholesky factor's fixed zeros and one are left out: a stuck variable must count.
    fixed = (table == 0).all(axis=(0, 1)) | (table == 1).all(axis=(0, 1))
    return float(marco.diagnose(table[..., ~fixed]).ess_bulk.min())


def run_marco(name: str, seed: int, *options: Any) -> Run:
    importlib.import_module("arviz")
    case, start = CASES[name], time.perf_counter()
    model = marco.from_numpyro(case.model, True, *options)
    sizes: dict[str, Any] = {"chains": CHAINS, "warmup": WARMUP, "draws": DRAWS}
    posterior = marco.sample(model, seed, progress=False, **sizes).posterior
    whole = time.perf_counter() - start
    seconds = posterior.attrs["sampling_seconds"] + posterior.attrs["conditional_seconds"]
    return Run(_smallest_ess({k: v.values for k, v in posterior.data_vars.items()}), seconds, whole)


def run_nuts(name: str, seed: int, centred: bool) -> Run:
    numpyro.set_host_device_count(CHAINS)
    case = CASES[name]
    options = {
        "model": case.model,
        "dense_mass": case.dense_mass,
        "target_accept_prob": case.target_accept,
        "max_tree_depth": (7, 10),  # early warm-up, with no mass matrix yet, wastes deep trees
    }
    # As `marco.sample` does for itself: idle BLAS threads make the centred forms far slower.
    with threadpool_limits(1, "blas"):
        draws, seconds, whole = timed_nuts(seed, CHAINS, WARMUP, DRAWS, options, centred)
    return Run(_smallest_ess(draws), seconds, whole)


Measured = tuple[Run, float, int]  # with the process's seconds and its peak memory


def _best_nutpie(name: str, repeats: int) -> tuple[str, list[Measured]]:
    """One run of each form and metric."""
    case, found = CASES[name], {}
    options = {"name": case.model.__name__, "seed": 0, "target_accept": case.target_accept}
    options |= {"chains": CHAINS, "cores": CHAINS, "tune": WARMUP, "draws": DRAWS}
    program = [os.environ.get("MARCO_NUTPIE_PYTHON", sys.executable), "-m", "benchmarks._nutpie"]
    for form, centred in FORMS.items():
        with tempfile.TemporaryDirectory() as folder:
            path, start = Path(folder, "draws"), time.perf_counter()
            command = [*program, str(path), json.dumps(options | {"centred": centred})]
            subprocess.run(command, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
            runs, process = pickle.loads(path.read_bytes()), time.perf_counter() - start
        process -= sum(seconds for _, seconds, _ in runs.values())
        for metric, (draws, seconds, whole) in runs.items():
            run = Run(_smallest_ess(draws), seconds, whole)
            found[f"{form}, {metric}"] = run, process + seconds, 0
    best = max(found, key=lambda label: found[label][0].whole_rate)
    return best, [found[best]]


def _best_nuts(name: str, repeats: int) -> tuple[str, list[Measured]]:
    runs = {form: in_fresh_process(run_nuts, name, 0, FORMS[form]) for form in FORMS}
    best = max(runs, key=lambda form: runs[form][0].whole_rate)
    more = [in_fresh_process(run_nuts, name, seed, FORMS[best]) for seed in range(1, repeats)]
    return best, [runs[best], *more]


def _compare(name: str, repeats: int) -> tuple[list[Row], list[Measured]]:
    ours = [in_fresh_process(run_marco, name, seed) for seed in range(repeats)]
    rows = []

    def describe(sampler: str, runs: list[Measured]) -> None:
        rows.append(
            Row(SUITE, name, f"{sampler} whole call", [r.whole_seconds for r, *_ in runs], "s")
        )
        rows.append(Row(SUITE, name, f"{sampler} least ESS", [r.ess for r, *_ in runs], ""))

    def ratio(measure: str, values: list[float], floor: float | None = None) -> None:
        verdict = " (MarCo loses)" if np.median(values) < 1 else ""
        rows.append(Row(SUITE, name, measure + verdict, values, "x", floor))

    describe("MarCo", ours)
    for peer, best in (("NUTS", _best_nuts), ("nutpie", _best_nutpie)):
        form, theirs = best(name, repeats)
        describe(f"{peer} ({form})", theirs)
        pairs = list(zip(ours, itertools.cycle(theirs)))
        floor = CASES[name].floor if peer == "NUTS" else None
        ratio(
            f"ESS/s of the whole call, over {peer}",
            [a[0].whole_rate / b[0].whole_rate for a, b in pairs],
            floor,
        )
        ratio(
            f"the same with start-up and imports, over {peer}",
            [a[0].ess / a[1] / (b[0].ess / b[1]) for a, b in pairs],
        )
        if peer == "NUTS":
            floor = 10 if name == MIXED else None
            ratio(
                "ESS/s after warm-up, over NUTS", [a[0].rate / b[0].rate for a, b in pairs], floor
            )
        else:  # nutpie does not time its warm-up apart, so every step is taken to cost the same
            share = DRAWS / (WARMUP + DRAWS)
            ratio(
                "ESS/s after warm-up, over nutpie",
                [share * a[0].rate / b[0].rate for a, b in pairs],
            )
    return rows, ours


def run(repeats: int) -> list[Row]:
    rows, small = _compare(MIXED, repeats)
    large, _, peak = in_fresh_process(run_marco, MIXED, 0, 10_000)
    growth = {
        "time after warm-up": [large.sampling_seconds / run.sampling_seconds for run, *_ in small],
        "whole call": [large.whole_seconds / run.whole_seconds for run, *_ in small],
        "peak memory": [peak / bytes_ for *_, bytes_ in small],
    }
    for measure, values in growth.items():
        rows.append(Row(SUITE, "10,000 groups / 1,000 groups", measure, values, "x", ceiling=15))
    for name in CASES:
        rows += [] if name == MIXED else _compare(name, repeats)[0]
    return rows
