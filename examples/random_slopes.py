"""A mixed model: 200 subjects, each with a correlated random intercept and slope.

The 400 random effects and the 3 fixed effects are integrated out. The chain moves two scales, a
correlation and the noise.
"""

import arviz
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist

import marco


def growth(subject, time, treated, score):
    baseline = numpyro.sample("baseline", dist.Normal(0, 20).expand([2]))
    treatment = numpyro.sample("treatment", dist.Normal(0, 5))
    scales = numpyro.sample("scales", dist.HalfNormal(3).expand([2]))
    correlation = numpyro.sample("correlation", dist.LKJCholesky(2, 2.0))
    numpyro.deterministic("rho", correlation[1, 0])
    noise = numpyro.sample("noise", dist.HalfNormal(3))
    with numpyro.plate("subject", len(treated)):
        root = scales[:, None] * correlation
        line = numpyro.sample("line", dist.MultivariateNormal(baseline, scale_tril=root))
    slope = line[:, 1] + treatment * treated
    numpyro.sample("score", dist.Normal(line[subject, 0] + slope[subject] * time, noise), obs=score)


rng = np.random.default_rng(0)
subject = np.repeat(np.arange(200), rng.integers(1, 12, 200))  # 1 to 11 visits each
time = rng.uniform(0, 5, len(subject))
treated = rng.random(200) < 0.5
lines = rng.multivariate_normal([10, 1], [[4, 0.5], [0.5, 0.25]], 200)
slopes = lines[:, 1] + 0.5 * treated
score = lines[subject, 0] + slopes[subject] * time + rng.normal(size=len(subject))

model = marco.from_numpyro(
    growth, subject, time, treated, score, marginalize=["baseline", "treatment", "line"]
)
result = marco.sample(model, seed=0)
print(arviz.summary(result, var_names=["baseline", "treatment", "scales", "rho", "noise"]))

line, treatment = result.posterior["line"].values, result.posterior["treatment"].values
grid = np.linspace(0, 5, 50)
figure, panels = plt.subplots(2, 4, figsize=(9, 4.5), sharex=True, sharey=True, layout="tight")
for i, panel in enumerate(panels.flat):
    curves = line[..., i, :1] + (line[..., i, 1:] + treatment[..., None] * treated[i]) * grid
    panel.fill_between(grid, *np.quantile(curves, [0.05, 0.95], axis=(0, 1)), alpha=0.3)
    panel.plot(grid, lines[i, 0] + slopes[i] * grid, "k--", linewidth=1)
    panel.plot(time[subject == i], score[subject == i], "k.")
    panel.set_title(f"subject {i}", fontsize="medium")
figure.suptitle("90% bands, the true lines (dashed) and the data")
figure.supxlabel("time")
figure.supylabel("score")
figure.savefig("random_slopes.png", dpi=150)
