"""A disease map: few cases in each of some 600 areas, smoothed by Besag, York and Mollié's model.

An area's log risk is a level, plus an intrinsic CAR field, plus noise of its own. The counts are
Poisson, so the areas move by the transport route, and the draws are still from the exact posterior.
"""

import arviz
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from matplotlib.colors import LogNorm

import marco

rng = np.random.default_rng(0)
north, east = np.mgrid[-1:1:32j, -1:1:32j]
land = np.hypot(north, east) < 0.88 + 0.1 * np.sin(5 * np.arctan2(north, east))
area = np.where(land, np.cumsum(land).reshape(land.shape) - 1, -1)
pairs = np.hstack([[a[1:].ravel(), a[:-1].ravel()] for a in (area, area.T)])
edges = pairs[:, (pairs >= 0).all(axis=0)]
truth = np.exp(0.7 * (np.sin(4 * east) * np.cos(3 * north))[land] + rng.normal(0, 0.2, land.sum()))
expected = rng.gamma(3, 2, len(truth))
cases = rng.poisson(expected * truth)


def disease(edges, expected, cases):
    level = numpyro.sample("level", dist.Normal(0, 2))
    smooth, rough = (numpyro.sample(name, dist.HalfNormal(1)) for name in ("smooth", "rough"))
    field = numpyro.sample("field", dist.ImproperUniform(dist.constraints.real, (), cases.shape))
    numpyro.factor("neighbours", -jnp.sum((field[edges[0]] - field[edges[1]]) ** 2) / 2)
    numpyro.factor("sum", dist.Normal(0, 0.001 * len(cases)).log_prob(field.sum()))
    noise = numpyro.sample("noise", dist.Normal().expand(cases.shape))
    risk = numpyro.deterministic("risk", jnp.exp(level + smooth * field + rough * noise))
    numpyro.sample("cases", dist.Poisson(expected * risk), obs=cases)


model = marco.from_numpyro(disease, edges, expected, cases)
print(model)
result = marco.sample(model, seed=0, chains=2, draws=2000)
print(arviz.summary(result, var_names=["level", "smooth", "rough"]))

risk = result.posterior["risk"].values
maps = {
    "cases / expected": (cases / expected).clip(0.25),
    "true risk": truth,
    "posterior mean risk": risk.mean(axis=(0, 1)),
    "P(risk > 1.5)": (risk > 1.5).mean(axis=(0, 1)),
}
figure, panels = plt.subplots(1, 4, figsize=(11, 3.6), layout="constrained")
for panel, (title, values) in zip(panels, maps.items(), strict=True):
    is_risk = not title.startswith("P(")
    style = {"cmap": "RdYlBu_r", "norm": LogNorm(0.25, 4)} if is_risk else {"vmin": 0, "vmax": 1}
    image = panel.imshow(np.where(land, values[area], np.nan), origin="lower", **style)
    panel.set(title=title, xticks=[], yticks=[])
    ticks = [0.25, 0.5, 1, 2, 4] if is_risk else [0, 0.5, 1]
    figure.colorbar(image, location="bottom", shrink=0.8, ticks=ticks, format="%g").minorticks_off()
figure.savefig("disease_map.png", dpi=150)
