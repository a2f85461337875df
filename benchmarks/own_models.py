"""`from_numpyro` beside NumPyro's NUTS, on models like those in examples/.

NUTS gets a chain on each of two cores, its default single precision, a dense mass matrix for the
hyperparameters, and whichever of the centred and non-centred forms serves it better. MarCo gets
the centred form and its default kernel. Every run has a fresh process.

ESS is the smallest bulk ESS over all variables. "ESS/s" counts the time after warm-up, which for
MarCo includes drawing x and checking the draws. "Whole call" is from the model to the draws.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from threadpoolctl import threadpool_limits

import marco
from benchmarks._harness import Row, in_fresh_process
from benchmarks._numpyro import timed_nuts

SUITE = "own_models"
CHAINS, WARMUP, DRAWS = 2, 500, 2000


def _normal(name: str, centred: bool, prior: Any, colour: Callable[[Any], Any]) -> Any:
    if centred:
        return numpyro.sample(name, prior)
    white = dist.Normal().expand(prior.shape()).to_event(prior.event_dim)
    return numpyro.deterministic(name, colour(numpyro.sample(f"{name}_white", white)))


def schools(centred: bool) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    theta = _normal("theta", centred, dist.Normal(mu, tau).expand([8]), lambda z: mu + tau * z)
    sd = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    numpyro.sample("data", dist.Normal(theta, sd), obs=np.array([28.0, 8, -3, 7, -1, 1, 18, 12]))


def mixed(centred: bool, groups: int = 1000) -> None:
    """Correlated intercepts and slopes, two more fixed effects, and 1 to 19 rows a group."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(groups), rng.integers(1, 20, groups))
    t, *covariates, errors = rng.normal(size=(4, len(group)))
    design = np.column_stack(covariates)
    lines = rng.multivariate_normal([1, 0.5], [[1, 0.15], [0.15, 0.25]], groups)
    data = lines[group, 0] + lines[group, 1] * t + design @ [0.3, -0.2] + errors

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
    grid = np.linspace(0, 10, 40)
    data = np.sin(grid) + 0.5 * np.sin(2.3 * grid) + np.random.default_rng(0).normal(0, 0.2, 40)
    amplitude = numpyro.sample("amplitude", dist.LogNormal(0, 0.7))
    length = numpyro.sample("length", dist.LogNormal(0, 0.7))
    noise = numpyro.sample("noise", dist.LogNormal(-1, 1))
    # A jitter that single precision can carry.
    shape = jnp.exp(-0.5 * ((grid[:, None] - grid) / length) ** 2) + 1e-4 * jnp.eye(40)
    root = amplitude * jnp.linalg.cholesky(shape)
    f = _normal("f", centred, dist.MultivariateNormal(0.0, scale_tril=root), lambda z: root @ z)
    numpyro.sample("data", dist.Normal(f, noise), obs=data)


def inverse(centred: bool) -> None:
    grid = np.linspace(0, 1, 64)
    blur = np.exp(-0.5 * ((grid[:, None] - grid) / 0.04) ** 2)
    blur /= blur.sum(axis=1, keepdims=True)
    truth = np.exp(-(((grid - 0.25) / 0.06) ** 2)) + 0.6 * ((grid > 0.55) & (grid < 0.8))
    data = blur @ truth + np.random.default_rng(0).normal(0, 0.02, 64)
    noise = numpyro.sample("noise", dist.LogNormal(-3, 1.5))
    step = numpyro.sample("step", dist.LogNormal(-2, 1.5))
    walk = dist.GaussianRandomWalk(step, 64)
    signal = _normal("signal", centred, walk, lambda z: step * jnp.cumsum(z))
    numpyro.sample("data", dist.Normal(blur @ signal, noise), obs=data)


class Case(NamedTuple):
    model: Callable[..., None]
    marginalize: list[str]
    dense_mass: Any
    target_accept: float = 0.8
    floor: float | None = None


MIXED = "mixed model, 1,000 groups"
CASES = {
    MIXED: Case(
        mixed, ["mu", "beta", "line"], [("mu", "beta", "scales", "correlation", "noise")], floor=10
    ),
    "eight schools": Case(schools, ["mu", "theta"], False, target_accept=0.9),
    "Gaussian process, 40 points": Case(process, ["f"], True),
    "inverse problem, 64 unknowns": Case(inverse, ["signal"], True),
}


class Run(NamedTuple):
    ess: float
    sampling_seconds: float
    whole_seconds: float

    @property
    def rate(self) -> float:
        return self.ess / self.sampling_seconds


def _smallest_ess(draws: dict[str, Any]) -> float:
    flat = [np.asarray(draws[name], float) for name in draws if not name.endswith("_white")]
    table = np.concatenate([a.reshape(*a.shape[:2], -1) for a in flat], axis=2)
    # Only a Cholesky factor's fixed zeros and one are left out: a stuck variable must count.
    fixed = (table == 0).all(axis=(0, 1)) | (table == 1).all(axis=(0, 1))
    return float(marco.diagnose(table[..., ~fixed]).ess_bulk.min())


def run_marco(name: str, seed: int, *options: Any) -> Run:
    case, start = CASES[name], time.perf_counter()
    model = marco.from_numpyro(case.model, True, *options, marginalize=case.marginalize)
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


def _compare(name: str, repeats: int) -> tuple[list[Row], list[tuple[Run, float, int]]]:
    forms = {form: in_fresh_process(run_nuts, name, 0, form)[0] for form in (True, False)}
    centred = max(forms, key=lambda form: forms[form].rate)
    nuts = [forms[centred]]
    nuts += [in_fresh_process(run_nuts, name, seed, centred)[0] for seed in range(1, repeats)]
    measured = [in_fresh_process(run_marco, name, seed) for seed in range(repeats)]
    ours = [result[0] for result in measured]
    pairs = list(zip(ours, nuts, strict=True))
    peer = f"NUTS ({'centred' if centred else 'non-centred'})"
    ratios = {
        "ESS/s": [a.rate / b.rate for a, b in pairs],
        "ESS per second of the whole call": [
            a.ess / a.whole_seconds / (b.ess / b.whole_seconds) for a, b in pairs
        ],
        "speed of the whole call": [b.whole_seconds / a.whole_seconds for a, b in pairs],
    }
    rows = [
        Row(SUITE, name, "MarCo ESS/s", [run.rate for run in ours], "1/s"),
        Row(SUITE, name, f"{peer} ESS/s", [run.rate for run in nuts], "1/s"),
        Row(SUITE, name, "NUTS (other form) ESS/s", [forms[not centred].rate], "1/s"),
        Row(SUITE, name, "MarCo whole call", [run.whole_seconds for run in ours], "s"),
        Row(SUITE, name, f"{peer} whole call", [run.whole_seconds for run in nuts], "s"),
    ]
    for measure, values in ratios.items():
        verdict = " (MarCo loses)" if np.median(values) < 1 else ""
        floor = CASES[name].floor if measure == "ESS/s" else None
        rows.append(Row(SUITE, name, f"{measure}, MarCo / NUTS{verdict}", values, "x", floor))
    return rows, measured


def run(repeats: int) -> list[Row]:
    """The case with a floor is repeated. The others run once, to keep the suite short."""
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
        rows += [] if name == MIXED else _compare(name, 1)[0]
    return rows
