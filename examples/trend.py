"""A time series: ten years of daily sales, with a trend, a weekly pattern, a price and a gap.

The three paths are written as people write them, from their innovations, with `cumsum` and `scan`.
"""

import arviz
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import marco

rng, days = np.random.default_rng(0), np.arange(3650)
truth = 20 + np.cumsum(rng.normal(0, 0.1, 3650) + np.cumsum(rng.normal(0, 0.0005, 3650)))
price, weekly = rng.normal(size=3650), (1.5 + np.cos(days / 500)) * np.sin(2 * np.pi * days / 7)
sales = truth + weekly - 0.8 * price + rng.normal(size=3650)
sales[2000:2300] = np.nan


def shop(price, sales):
    def shocks(name, scale):
        sd = numpyro.sample(f"{name}_sd", dist.HalfNormal(scale))
        return sd * numpyro.sample(f"{name}_shocks", dist.Normal().expand([len(sales)]))

    def day(past, shock):  # any seven days in a row sum to a shock
        today = shock - past.sum()
        return jnp.append(today, past[:-1]), today

    slope = jnp.cumsum(shocks("slope", 0.01))
    start = numpyro.sample("start", dist.Normal(0, 50))
    level = numpyro.deterministic("level", start + jnp.cumsum(slope + shocks("level", 1)))
    first_week = numpyro.sample("first_week", dist.Normal(0, 5).expand([6]))
    _, season = scan(day, first_week, shocks("season", 0.1))
    mean = level + season + numpyro.sample("beta", dist.Normal(0, 5)) * price
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    numpyro.sample("sales", dist.Normal(mean, noise).mask(~np.isnan(sales)), obs=sales)


model = marco.from_numpyro(shop, price, sales)
print(model)
result = marco.sample(model, seed=0, chains=2)
print(arviz.summary(result, var_names=["beta", "noise", "level_sd", "season_sd"]))

level = result.posterior["level"].values
figure, panel = plt.subplots(figsize=(8, 3.6), layout="constrained")
panel.plot(days, sales, ".", color="0.75", markersize=1.5, label="sales")
low, high = np.quantile(level, [0.05, 0.95], axis=(0, 1))
panel.fill_between(days, low, high, alpha=0.5, zorder=2, label="level: 90% band")
panel.plot(days, truth, "k", linewidth=0.6, label="true level")
panel.set(xlabel="day", ylabel="sales")
figure.legend(loc="outside upper center", ncols=3, frameon=False, markerscale=5)
figure.savefig("trend.png", dpi=150)
