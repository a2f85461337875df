"""A hierarchical inverse problem: recover a signal from a blurred, noisy copy.

The noise and the signal's roughness are unknown. The model is a plain JAX log density.
"""

import arviz
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import marco

grid = np.linspace(0, 1, 64)
blur = np.exp(-0.5 * ((grid[:, None] - grid) / 0.04) ** 2)
blur /= blur.sum(axis=1, keepdims=True)
truth = np.exp(-(((grid - 0.25) / 0.06) ** 2)) + 0.6 * ((grid > 0.55) & (grid < 0.8))
data = blur @ truth + 0.02 * np.random.default_rng(0).normal(size=len(grid))


def log_joint(x, y):
    # y holds logarithms, since both x and y must be unconstrained.
    noise, roughness = jnp.exp(y["log_noise"]), jnp.exp(y["log_roughness"])
    return (
        norm.logpdf(y["log_noise"], -3, 1.5)
        + norm.logpdf(y["log_roughness"], -2, 1.5)
        + norm.logpdf(jnp.diff(x["signal"]), 0, roughness).sum()  # the level has a flat prior
        + norm.logpdf(data, blur @ x["signal"], noise).sum()
    )


def init(key):
    first, second = jax.random.normal(key, (2,))
    return {"log_noise": first - 3, "log_roughness": second - 2}


model = marco.from_joint(log_joint, {"signal": np.zeros(len(grid))}, init)
result = marco.sample(model, seed=0)
print(arviz.summary(result, var_names=["log_noise", "log_roughness"]))

signal = result.posterior["signal"].values
figure, panel = plt.subplots(figsize=(8, 3.6), layout="constrained")
low, high = np.quantile(signal, [0.05, 0.95], axis=(0, 1))
panel.fill_between(grid, low, high, alpha=0.3, label="90% band")
panel.plot(grid, signal.mean(axis=(0, 1)), label="posterior mean")
panel.plot(grid, truth, "k--", linewidth=1, label="truth")
panel.plot(grid, data, "k.", label="data")
panel.set(xlabel="position", ylabel="signal")
figure.legend(loc="outside upper center", ncols=4, frameon=False)
figure.savefig("inverse_problem.png", dpi=150)
