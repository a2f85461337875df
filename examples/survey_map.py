"""A map: a smooth field over some 2,000 areas, of which a third have been surveyed.

The prior is an intrinsic CAR, written as differences over the edges between neighbours. It sums to
zero, and the intercept is flat.
"""

import arviz
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import marco

rng = np.random.default_rng(0)
north, east = np.mgrid[-1:1:60j, -1:1:60j]
land = np.hypot(north, east) < 0.85 + 0.12 * np.sin(5 * np.arctan2(north, east))
area = np.where(land, np.cumsum(land).reshape(land.shape) - 1, -1)
pairs = np.hstack([[a[1:].ravel(), a[:-1].ravel()] for a in (area, area.T)])
edges = pairs[:, (pairs >= 0).all(axis=0)]
truth = (5 + np.sin(4 * east) * np.cos(3 * north) + north)[land]
surveyed = rng.choice(len(truth), len(truth) // 3, replace=False)
readings = truth[surveyed] + rng.normal(0, 0.5, len(surveyed))


def survey(areas, edges, surveyed, readings):
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    scale, noise = (numpyro.sample(name, dist.HalfNormal(1)) for name in ("scale", "noise"))
    field = numpyro.sample("field", flat.expand([areas]))
    numpyro.factor("neighbours", -jnp.sum((field[edges[0]] - field[edges[1]]) ** 2) / 2)
    numpyro.factor("sum", dist.Normal(0, 0.001 * areas).log_prob(field.sum()))
    value = numpyro.deterministic("value", numpyro.sample("intercept", flat) + scale * field)
    numpyro.sample("readings", dist.Normal(value[surveyed], noise), obs=readings)


model = marco.from_numpyro(survey, len(truth), edges, surveyed, readings)
print(model)
result = marco.sample(model, seed=0, chains=2)
print(arviz.summary(result, var_names=["intercept", "scale", "noise"]))

value, seen = result.posterior["value"].values, np.full(len(truth), np.nan)
seen[surveyed] = readings
maps = {"readings": seen, "truth": truth, "posterior mean": value.mean(axis=(0, 1))}
figure, panels = plt.subplots(1, 4, figsize=(11, 3.6), layout="constrained")
for panel, (title, values) in zip(panels, [*maps.items(), ("sd", value.std((0, 1)))], strict=True):
    style = {"vmin": 3, "vmax": 7} if title in maps else {"cmap": "magma"}
    image = panel.imshow(np.where(land, values[area], np.nan), origin="lower", **style)
    panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, location="bottom", shrink=0.8)
figure.savefig("survey_map.png", dpi=150)
