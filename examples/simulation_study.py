"""Many fits over processes: how often does a 90% interval for the groups' sd cover the truth?

Each data set has its own sd, drawn from the prior, so the answer should be 90%. The models are
built here and pickled for the workers, as joblib and Dask would pickle them too.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import marco

DATA_SETS, GROUPS, ROWS = 40, 12, 4


def levels(data):
    tau = numpyro.sample("tau", dist.HalfNormal(1))
    with numpyro.plate("group", GROUPS):
        level = numpyro.sample("level", dist.Normal(0, tau))
        numpyro.sample("data", dist.Normal(level, 1), obs=data)


def interval(model, seed):
    result = marco.sample(model, seed, conditional=False, progress=False)
    return result.posterior["tau"].quantile([0.05, 0.95]).values


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    truth = np.sort(np.abs(rng.normal(size=DATA_SETS)))
    data = [rng.normal(rng.normal(0, tau, GROUPS), 1, (ROWS, GROUPS)) for tau in truth]
    models = (marco.from_numpyro(levels, one) for one in data)

    # JAX runs threads, so its workers must be started afresh, and not forked.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        low, high = np.transpose(list(pool.map(interval, models, range(DATA_SETS))))
    covered = (low < truth) & (truth < high)
    print(f"{covered.sum()} of {DATA_SETS} intervals cover the truth")

    figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
    axes.vlines(range(DATA_SETS), low, high, np.where(covered, "C0", "C3"))
    axes.plot(truth, "kx")
    axes.set(xlabel="data set", ylabel="the groups' sd", title="90% intervals, and the truth")
    figure.savefig("simulation_study.png", dpi=150)
