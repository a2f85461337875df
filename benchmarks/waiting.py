"""Refits, large models and Gaussian processes, beside an earlier release, lme4 and NUTS.

Every run has a fresh process, and its time is the whole call.
"""

import importlib
import time
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample
from threadpoolctl import threadpool_limits

import marco
from benchmarks import counts, own_models, sparse
from benchmarks._harness import Row, in_fresh_process
from benchmarks._numpyro import timed_nuts
from benchmarks._release import RELEASE, in_release

SUITE = "waiting"
CHAINS, DRAWS = 2, 2000
MOST_MEMORY = 1.25
# NUTS's warm-up and draws. A shorter run than MarCo's is scaled up, with its warm-up counted once.
PROCESSES = {200: (500, DRAWS), 1000: (100, 150)}


def mixed(family: str, group: Any, covariate: Any, data: Any) -> None:
    beta = sample("beta", dist.Normal(0, 2.5).expand([2]))
    effect = sample("effect", dist.Normal(0, sample("sd", dist.HalfNormal(1))).expand([30]))
    mean = beta[0] + beta[1] * covariate + effect[group]
    if family == "Gaussian":
        sample("data", dist.Normal(mean, sample("noise", dist.HalfNormal(1))), obs=data)
    else:
        sample("data", dist.Bernoulli(logits=mean), obs=data)


def second_fit(family: str) -> tuple[float, float]:
    """(the least ESS, seconds) of the default call on the second data set of a simulation study."""
    rng, group = np.random.default_rng(0), np.arange(300) // 10
    for _ in range(2):
        covariate = rng.normal(size=300)
        mean = 0.5 * covariate + rng.normal(0, 1, 30)[group]
        data = rng.normal(mean) if family == "Gaussian" else (rng.logistic(mean) > 0).astype(int)
        start = time.perf_counter()
        model = marco.from_numpyro(mixed, family, group, covariate, data)
        posterior = marco.sample(model, progress=False).posterior
        seconds = time.perf_counter() - start
    return _least_ess({name: a.values for name, a in posterior.items()}), seconds


def process(size: int, by_hand: bool) -> None:
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 20, size))
    data = np.sin(times) + 0.5 * np.sin(2.3 * times) + rng.normal(0, 0.3, size)
    amplitude, length, noise = (
        sample(name, dist.LogNormal(0, 1)) for name in ("amplitude", "length", "noise")
    )
    covariance = amplitude**2 * jnp.exp(-0.5 * ((times[:, None] - times) / length) ** 2)
    covariance += 1e-6 * jnp.eye(size)
    if by_hand:
        sample("data", dist.MultivariateNormal(0, covariance + noise**2 * jnp.eye(size)), obs=data)
    else:
        f = sample("f", dist.MultivariateNormal(0, covariance))
        sample("data", dist.Normal(f, noise), obs=data)


def _least_ess(draws: dict[str, Any]) -> float:
    return min(float(marco.diagnose(np.asarray(one)).ess_bulk.min()) for one in draws.values())


def latent_process(size: int, draws: int = DRAWS, **options: Any) -> tuple[float, float]:
    """(the least ESS, seconds)."""
    importlib.import_module("arviz")
    start = time.perf_counter()
    model = marco.from_numpyro(process, size, False)
    result = marco.sample(model, chains=CHAINS, draws=draws, progress=False, **options)
    seconds = time.perf_counter() - start
    return _least_ess({name: a.values for name, a in result.posterior.items()}), seconds


def few_steps(size: int) -> None:
    """For the release's memory: a whole run would take it many minutes."""
    with warnings.catch_warnings(action="ignore"):
        latent_process(size, draws=4, warmup=0, kernel="rwm")


def marginal_process(size: int, double: bool) -> tuple[float, float]:
    """NUTS has a dense metric, and draws no function."""
    numpyro.set_host_device_count(CHAINS)
    jax.config.update("jax_enable_x64", double)
    (warmup, draws), options = PROCESSES[size], {"model": process, "dense_mass": True}
    with threadpool_limits(1, "blas"):
        found, after, whole = timed_nuts(0, CHAINS, warmup, draws, options, size, True)
    return _least_ess(found) * DRAWS / draws, whole + after * (DRAWS / draws - 1)


def _memory(case: str, ours: int, theirs: int) -> Row:
    return Row(SUITE, case, f"peak memory / {RELEASE}'s", [ours / theirs], "x", None, MOST_MEMORY)


def _refits(repeats: int) -> list[Row]:
    rows = []
    for family in ("Gaussian", "Bernoulli"):
        case = f"the second data set, {family}"
        pairs = [
            [r(second_fit, family) for r in (in_fresh_process, in_release)] for _ in range(repeats)
        ]
        ours, theirs = np.array([[run[0] for run in pair] for pair in pairs]).transpose(1, 2, 0)
        quicker = theirs[1] / ours[1]
        gains = list(quicker * ours[0] / theirs[0])
        rows += [
            Row(SUITE, case, "whole call", list(ours[1]), "s"),
            Row(SUITE, case, f"whole call, {RELEASE}'s / ours", list(quicker), "x"),
            Row(SUITE, case, f"ESS per second of the whole call, over {RELEASE}", gains, "x", 3),
            _memory(case, pairs[0][0][2], pairs[0][1][2]),
        ]
    return rows


def _beside_the_release(case: str, floor: float | None, *call: Any) -> list[Row]:
    (ours, _, peak), (theirs, _, their_peak) = in_fresh_process(*call), in_release(*call)
    seconds = [getattr(run, "whole_seconds", None) or run.seconds for run in (ours, theirs)]
    gain = ours.ess / seconds[0] / (theirs.ess / seconds[1])
    return [
        Row(SUITE, case, "whole call", seconds[:1], "s"),
        Row(SUITE, case, f"whole call, {RELEASE}", seconds[1:], "s"),
        Row(SUITE, case, f"ESS per second of the whole call, over {RELEASE}", [gain], "x", floor),
        _memory(case, peak, their_peak),
    ]


def _processes() -> list[Row]:
    rows, precisions = [], [False, True]
    for size in PROCESSES:
        (ess, seconds), _, peak = in_fresh_process(latent_process, size)
        peers = {one: in_fresh_process(marginal_process, size, one)[0] for one in precisions}
        precisions = [max(peers, key=lambda one: np.divide(*peers[one]))]
        peer, theirs = f"NUTS ({64 if precisions[0] else 32}-bit)", peers[precisions[0]]
        row = partial(Row, SUITE, case := f"latent Gaussian process, {size:,} points")
        gain = ess / seconds / np.divide(*theirs)
        rows += [
            row("MarCo ESS", [ess], ""),
            row("MarCo whole call", [seconds], "s"),
            row(f"{peer} ESS", [theirs[0]], ""),
            row(f"{peer} whole call", [theirs[1]], "s"),
            row("ESS per second of the whole call, MarCo / NUTS", [gain], "x", 2),
            _memory(case, peak, in_release(few_steps, size)[2]),
        ]
    return rows


def run(repeats: int) -> list[Row]:
    rows = _refits(repeats)
    for name in own_models.CASES:
        rows += _beside_the_release(name, None, own_models.run_marco, name, 0)
    for name in list(counts.CASES)[:2]:
        rows += _beside_the_release(name, None, counts.run_marco, name, 0)
    for name, floor in (("trend", None), ("icar", 2), ("crossed", None)):
        rows += _beside_the_release(sparse.CASES[name].title, floor, sparse.run_marco, name)
    return rows + _processes()
