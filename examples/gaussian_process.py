"""Gaussian-process regression with an unknown amplitude, length scale and noise.

The function is a latent site on a grid, of which some points are observed. Its draws in the gaps
are the predictions, with the uncertainty of the hyperparameters included.
"""

import arviz
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import marco


def regression(grid, seen, data):
    amplitude = numpyro.sample("amplitude", dist.LogNormal(0, 0.7))
    length = numpyro.sample("length", dist.LogNormal(0, 0.7))
    noise = numpyro.sample("noise", dist.LogNormal(-1, 1))
    shape = jnp.exp(-0.5 * ((grid[:, None] - grid) / length) ** 2) + 1e-9 * jnp.eye(len(grid))
    f = numpyro.sample("f", dist.MultivariateNormal(0.0, amplitude**2 * shape))
    numpyro.sample("data", dist.Normal(f[seen], noise), obs=data)


rng = np.random.default_rng(0)
grid = np.linspace(0, 10, 60)
truth = np.sin(grid) + 0.5 * np.sin(2.3 * grid)
seen = np.flatnonzero((grid < 4) | ((grid > 6) & (grid < 9)))
data = truth[seen] + 0.2 * rng.normal(size=len(seen))

model = marco.from_numpyro(regression, grid, seen, data, marginalize=["f"])
result = marco.sample(model, seed=0)
print(arviz.summary(result, var_names=["amplitude", "length", "noise"]))

f = result.posterior["f"].values
figure, panel = plt.subplots(figsize=(8, 3.6), layout="constrained")
panel.fill_between(grid, *np.quantile(f, [0.05, 0.95], axis=(0, 1)), alpha=0.3, label="90% band")
panel.plot(grid, f.mean(axis=(0, 1)), label="posterior mean")
panel.plot(grid, truth, "k--", linewidth=1, label="truth")
panel.plot(grid[seen], data, "k.", label="data")
panel.set(xlabel="input", ylabel="f")
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig("gaussian_process.png", dpi=150)
