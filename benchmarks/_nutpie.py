"""The `own_models` suite's models in PyMC, sampled by nutpie.

It runs as a program of its own, so that its Python can be one whose PyTensor is linked to a BLAS.
"""

import inspect
import json
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks import _data

METRICS: dict[str, dict[str, Any]] = {"diagonal": {}, "low-rank": {"adaptation": "low_rank"}}
if "adaptation" not in inspect.signature(nutpie.sample).parameters:
    METRICS["low-rank"] = {"low_rank_modified_mass_matrix": True}


def _coloured(name: str, shape: Any, colour: Any) -> Any:
    return pm.Deterministic(name, colour(pm.Normal(f"{name}_white", shape=shape)))


def schools(centred: bool) -> None:
    sd, data = _data.schools()
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    if centred:
        theta = pm.Normal("theta", mu, tau, shape=8)
    else:
        theta = _coloured("theta", 8, lambda z: mu + tau * z)
    pm.Normal("data", theta, sd, observed=data)


def mixed(centred: bool, groups: int = 1000) -> None:
    group, t, design, data = _data.mixed(groups)
    mu, beta = pm.Normal("mu", 0, 5, shape=2), pm.Normal("beta", 0, 5, shape=2)
    scales, noise = pm.HalfNormal("scales", 2, shape=2), pm.HalfNormal("noise", 2)
    rho = 2 * pm.Beta("correlation", 2, 2) - 1  # LKJ(2) in two dimensions
    root = scales[:, None] * pt.stack([pt.stack([1.0, 0.0]), pt.stack([rho, pt.sqrt(1 - rho**2)])])
    if centred:
        line = pm.MvNormal("line", mu, chol=root, shape=(groups, 2))
    else:
        line = _coloured("line", (groups, 2), lambda z: mu + z @ root.T)
    pm.Normal("data", line[group, 0] + line[group, 1] * t + design @ beta, noise, observed=data)


def process(centred: bool) -> None:
    grid, data = _data.process()
    amplitude, length = pm.LogNormal("amplitude", 0, 0.7), pm.LogNormal("length", 0, 0.7)
    shape = pt.exp(-0.5 * ((grid[:, None] - grid) / length) ** 2) + 1e-4 * np.eye(40)
    root = amplitude * pt.linalg.cholesky(shape)
    if centred:
        f = pm.MvNormal("f", np.zeros(40), chol=root)
    else:
        f = _coloured("f", 40, lambda z: root @ z)
    pm.Normal("data", f, pm.LogNormal("noise", -1, 1), observed=data)


def inverse(centred: bool) -> None:
    blur, data = _data.inverse()
    noise, step = pm.LogNormal("noise", -3, 1.5), pm.LogNormal("step", -2, 1.5)
    if centred:
        first = pm.Normal.dist(0, step)
        signal = pm.GaussianRandomWalk("signal", sigma=step, init_dist=first, steps=63)
    else:
        signal = _coloured("signal", 64, lambda z: step * pt.cumsum(z))
    pm.Normal("data", blur @ signal, noise, observed=data)


def measure(name: str, centred: bool, **options: Any) -> dict[str, tuple[dict, float, float]]:
    """For each metric: (draws by chain, seconds of warm-up and sampling, seconds in all)."""
    start, found = time.perf_counter(), {}
    with pm.Model() as model:
        globals()[name](centred)
    compiled = nutpie.compile_pymc_model(model)
    compiling = time.perf_counter() - start
    for metric, chosen in METRICS.items():
        began, quiet = time.perf_counter(), {"progress_bar": False, "save_warmup": False}
        posterior = nutpie.sample(compiled, **quiet, **options, **chosen).posterior
        seconds = time.perf_counter() - began
        kept = {key: a.values for key, a in posterior.data_vars.items() if not key.endswith("__")}
        found[metric] = kept, seconds, compiling + seconds
    return found


if __name__ == "__main__":
    path, options = sys.argv[1:]
    print(f"nutpie {nutpie.__version__}, with BLAS: {bool(pytensor.config.blas__ldflags)}")
    Path(path).write_bytes(pickle.dumps(measure(**json.loads(options))))
