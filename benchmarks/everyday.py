"""Models of many kinds beside NumPyro's NUTS, on the same program, with both at their defaults.

NUTS gets a chain on each of two cores, and its single precision. ESS is the least bulk ESS over the
latent sites, and the whole call runs from the model to the draws, in a fresh process.
"""

import importlib
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS
from threadpoolctl import threadpool_limits

import marco
from benchmarks._everyday_models import MODELS
from benchmarks._harness import Row, in_fresh_process

SUITE = "everyday"
CHAINS, WARMUP, DRAWS = 2, 1000, 2000
FLOORS = dict.fromkeys(list(MODELS)[:3], 3.0)
WORST, MEDIAN = 0.7, 3.0


class Run(NamedTuple):
    ess: float
    rhat: float
    seconds: float
    route: str = ""


def _timed(sample: Callable[[], tuple[dict[str, Any], str]]) -> Run:
    start = time.perf_counter()
    draws, route = sample()
    seconds = time.perf_counter() - start
    columns = [np.asarray(one, float).reshape(CHAINS, DRAWS, -1) for one in draws.values()]
    found = marco.diagnose(np.concatenate(columns, axis=2))
    return Run(float(found.ess_bulk.min()), float(found.rhat.max()), seconds, route)


def run_marco(name: str, seed: int) -> Run:
    def sample() -> tuple[dict[str, Any], str]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            sizes = {"chains": CHAINS, "warmup": WARMUP, "draws": DRAWS, "progress": False}
            posterior = marco.sample(marco.from_numpyro(program), seed, **sizes).posterior
        warned = any(one.category is marco.ConvergenceWarning for one in caught)
        route = f"{posterior.attrs['route']}, {posterior.attrs['kernel']}" + ", warned" * warned
        return {site: draws.values for site, draws in posterior.data_vars.items()}, route

    importlib.import_module("arviz")
    program = MODELS[name]()
    return _timed(sample)


def run_nuts(name: str, seed: int) -> Run:
    def sample() -> tuple[dict[str, Any], str]:
        sizes = {"num_chains": CHAINS, "num_warmup": WARMUP, "num_samples": DRAWS}
        mcmc = MCMC(NUTS(program), progress_bar=False, **sizes)
        mcmc.run(jax.random.key(seed))
        return jax.block_until_ready(mcmc.get_samples(group_by_chain=True)), ""

    numpyro.set_host_device_count(CHAINS)
    program = MODELS[name]()
    with threadpool_limits(1, "blas"):
        return _timed(sample)


def run(repeats: int) -> list[Row]:
    rows, every = [], []
    for name in MODELS:
        pairs = [
            [in_fresh_process(sampler, name, seed)[0] for sampler in (run_marco, run_nuts)]
            for seed in range(repeats)
        ]
        peers = f"MarCo ({pairs[0][0].route})", "NUTS"
        for who, runs in zip(peers, zip(*pairs, strict=True), strict=True):
            rows += [
                Row(SUITE, name, f"{who} ESS", [run.ess for run in runs], ""),
                Row(SUITE, name, f"{who} largest R-hat − 1", [run.rhat - 1 for run in runs], ""),
                Row(SUITE, name, f"{who} whole call", [run.seconds for run in runs], "s"),
            ]
        every.append([a.ess / a.seconds / (b.ess / b.seconds) for a, b in pairs])
        verdict = " (MarCo loses)" if np.median(every[-1]) < 1 else ""
        label = f"ESS per second of the whole call, MarCo / NUTS{verdict}"
        rows.append(Row(SUITE, name, label, every[-1], "x", FLOORS.get(name)))
    medians = np.median(every, axis=1)
    return [
        *rows,
        Row(SUITE, "all models", "the worst ratio", [medians.min()], "x", WORST),
        Row(SUITE, "all models", "the median ratio", [np.median(medians)], "x", MEDIAN),
    ]
