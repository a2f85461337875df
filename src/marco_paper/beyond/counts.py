"""A logistic model with a random intercept: by quadrature, by Laplace's method, and by NUTS."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import marco
from marco_paper.beyond.answers import PRIOR_SD, counts_prior
from marco_paper.beyond.cases import CaseDraws, CaseRecord
from marco_paper.beyond.names import CHAINS, WARMUP

_NEWTON_STEPS = 15


def intercepts(successes: np.ndarray, trials: int, centred: bool = True) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0, PRIOR_SD))
    sd = numpyro.sample("sd", dist.HalfNormal(PRIOR_SD))
    with numpyro.plate("group", len(successes)):
        if centred:
            level = numpyro.sample("level", dist.Normal(intercept, sd))
        else:
            white = numpyro.sample("white", dist.Normal())
            level = numpyro.deterministic("level", intercept + sd * white)
        numpyro.sample("successes", dist.Binomial(trials, logits=level), obs=successes)


def laplace(successes: np.ndarray, trials: int) -> marco.Model:
    """Each group's conditional is replaced by the Gaussian at its mode."""

    def fit(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        def curvature(level: jax.Array) -> jax.Array:
            chance = jax.nn.sigmoid(level)
            return trials * chance * (1 - chance) + jnp.exp(-2 * y[1])

        def step(_: int, level: jax.Array) -> jax.Array:
            slope = successes - trials * jax.nn.sigmoid(level) - (level - y[0]) * jnp.exp(-2 * y[1])
            return level + jnp.clip(slope / curvature(level), -1, 1)

        first = np.log((successes + 0.5) / (trials - successes + 0.5))
        mode = jax.lax.fori_loop(0, _NEWTON_STEPS, step, jnp.asarray(first))
        return mode, curvature(mode)

    def log_marginal(y: jax.Array) -> jax.Array:
        mode, curvature = fit(y)
        data = successes * mode - trials * jnp.logaddexp(0, mode)
        prior = -y[1] - (mode - y[0]) ** 2 * jnp.exp(-2 * y[1]) / 2
        return jnp.sum(data + prior - jnp.log(curvature) / 2) + counts_prior(y, jnp)

    def conditional(key: jax.Array, y: jax.Array) -> jax.Array:
        mode, curvature = fit(y)
        return mode + jax.random.normal(key, mode.shape) / jnp.sqrt(curvature)

    return marco.Model(log_marginal, conditional, lambda key: jax.random.normal(key, (2,)))


def draw(case: CaseRecord, sampler: str, seed: int, draws: int) -> CaseDraws:
    data = case.arrays["data"], case.facts["observations"]
    sample = partial(marco.sample, chains=CHAINS, warmup=WARMUP, draws=draws, progress=False)
    if sampler == "laplace":
        found = sample(laplace(*data), seed).posterior
        return CaseDraws(found["y"].to_numpy(), found["x"].to_numpy())
    if sampler == "quadrature":
        found = sample(marco.from_numpyro(intercepts, *data), seed).posterior
    else:
        found = _nuts(partial(intercepts, *data, sampler == "nuts_centred"), seed, draws)
    return intercept_draws(found)


def intercept_draws(found: Any) -> CaseDraws:
    intercept, sd, level = (np.asarray(found[name], float) for name in ("intercept", "sd", "level"))
    return CaseDraws(np.stack([intercept, np.log(sd)], axis=-1), level)


def _nuts(model: Any, seed: int, draws: int) -> Any:
    """In single precision, with one program for all chains, and no deep trees in early warm-up."""
    kernel = NUTS(model, dense_mass=[("intercept", "sd")], max_tree_depth=(7, 10))
    sizes = {"num_chains": CHAINS, "num_warmup": WARMUP, "num_samples": draws}
    mcmc = MCMC(kernel, chain_method="vectorized", progress_bar=False, **sizes)
    mcmc.run(jax.random.key(seed))
    return mcmc.get_samples(group_by_chain=True)
