"""A mixed model from a formula: Bambi builds it in PyMC, and MarCo samples it.

Needs the `bambi` extra. Every effect is integrated out, so the chain moves three numbers: the
noise, and the spreads of the intercepts and of the slopes.
"""

import arviz
import bambi
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import marco

rng = np.random.default_rng(0)
subject, days = np.divmod(np.arange(180), 10)
intercept, slope = rng.normal(250, 25, 18), rng.normal(10, 6, 18)
frame = pd.DataFrame({"subject": [f"S{number:02}" for number in subject], "days": days})
frame["reaction"] = intercept[subject] + slope[subject] * days + rng.normal(0, 25, 180)

formula = bambi.Model("reaction ~ days + (days | subject)", frame)
model = marco.from_bambi(formula)
print(model)
result = marco.sample(model, seed=0)
print(arviz.summary(result, var_names=["days", "days|subject_sigma", "sigma"]))

slopes = result.posterior["days"] + result.posterior["days|subject"]
low, middle, high = slopes.quantile([0.05, 0.5, 0.95], ("chain", "draw"))
names = middle[middle.dims[0]].values
figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
axes.vlines(names, low, high, label="90% interval")
axes.plot(names, middle, "o", label="posterior median")
axes.plot(names, slope, "kx", label="true")
axes.set(xlabel="subject", ylabel="ms a day", title="Each subject's slope")
figure.legend(loc="outside right upper")
figure.savefig("bambi_formula.png", dpi=150)
