"""Generated mixed models, and data sets of one length that differ in zeros, masks and groups.

Run as a program, it fits the (model, data) seeds that it is given, each with nothing compiled.
"""

import sys

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from support.checks import short_run

import marco
from marco.runtime.compiling import _programs

ROWS, GROUPS = 48, 6


def data_set(seed):
    """0 and 1 differ in their numbers alone. The rest differ in structure too."""
    rng, group, seen = np.random.default_rng(seed), np.arange(ROWS) % GROUPS, np.ones(ROWS, bool)
    t, latent = rng.normal(size=(2, ROWS))
    if seed > 1:
        t[(group == seed % GROUPS) | (rng.random(ROWS) < 0.2)] = 0.0
    if seed > 2:
        seen = rng.random(ROWS) < 0.8
    if seed > 3:
        group = rng.choice(GROUPS, ROWS, p=rng.dirichlet(np.ones(GROUPS)))
    return group, t, seen, latent + rng.normal(size=GROUPS)[group], rng.uniform(1, 3)


def generated(seed):
    slopes, crossed, binary = (seed >> bit & 1 for bit in range(3))

    def model(group, t, seen, data, prior_sd):
        sd = sample("sd", dist.HalfNormal(prior_sd))
        mean = sample("u", dist.Normal(0, sd).expand([GROUPS]))[group]
        mean += t * sample("b", dist.Normal().expand([GROUPS if slopes else 1]))[group * slopes]
        if crossed:
            mean += sample("v", dist.Normal(0, sd).expand([4]))[np.arange(ROWS) // 12]
        response = dist.Bernoulli(logits=mean) if binary else dist.Normal(mean, 1.0)
        sample("data", response.mask(seen), obs=(data > 0) * 1 if binary else data)

    return model


def fit(model_seed, data_seed):
    """Every draw, in one vector."""
    model = marco.from_numpyro(generated(model_seed), *data_set(data_seed))
    posterior = short_run(model, kernel="auto", warmup=100, draws=50).posterior
    return np.concatenate([posterior[name].values.ravel() for name in sorted(posterior.data_vars)])


if __name__ == "__main__":
    output, cache, *pairs = sys.argv[1:]
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    found = {}
    for pair in pairs:
        _programs._shared.cache_clear()
        found[pair] = fit(*map(int, pair.split(",")))
    np.savez(output, **found)
