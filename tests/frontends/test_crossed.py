"""With flat priors on the fixed effects, minus twice the marginal is lme4's REML criterion."""

import shutil
import subprocess

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import sample

import marco

pytestmark = pytest.mark.usefixtures("quick_compilation")

FLAT = dist.ImproperUniform(dist.constraints.real, (), ())
FIT = """
suppressMessages(library(lme4))
fit <- lmer(data ~ dose + (dose | person) + (1 | item) + (1 | topic), read.csv("table.csv"))
cat(format(c(REMLcrit(fit), sigma(fit), getME(fit, "theta")), digits = 17))
"""
# What `FIT` printed for `table(6000, 600, 200)`, with lme4 2.0.6.
RECORDED = """
1.8727934962524250e+04 9.9766210952141321e-01 5.5902887874189688e-01 2.6852355860744181e-01
3.2153780493409762e-01 5.0974873854674074e-01 1.1783500390943396e+00
"""


def table(rows, people, items):
    """People are crossed with items, which are nested in topics."""
    rng = np.random.default_rng(0)
    person, item = rng.integers(0, people, rows), rng.integers(0, items, rows)
    dose, line, topic = rng.normal(size=rows), rng.normal(size=(2, people)), item % 12
    data = 3 + 0.5 * dose + 0.6 * line[0, person] + 0.3 * line.sum(axis=0)[person] * dose
    data += 0.5 * rng.normal(size=items)[item] + rng.normal(size=12)[topic] + rng.normal(size=rows)
    return pd.DataFrame(
        {"person": person, "item": item, "topic": topic, "dose": dose, "data": data}
    )


def ratings(person, item, topic, dose, data):
    """y holds lme4's parameters: the noise, and the effects' roots in units of it."""
    noise, *theta = sample("y", FLAT.expand([6]))
    root = noise * jnp.array([[theta[0], 0], [theta[1], theta[2]]])
    line = sample("line", dist.Normal().expand([person.max() + 1, 2])) @ root.T
    line = (line + sample("beta", FLAT.expand([2])))[person]
    mean = line[:, 0] + line[:, 1] * dose
    for name, codes, sd in (("item", item, theta[3]), ("topic", topic, theta[4])):
        mean += sample(name, dist.Normal(0, jnp.abs(noise * sd)).expand([codes.max() + 1]))[codes]
    sample("data", dist.Normal(mean, jnp.abs(noise)), obs=data)


def compare(frame, printed):
    criterion, *y = map(float, printed.split())
    model = marco.from_numpyro(ratings, **frame, marginalize=["line", "beta", "item", "topic"])
    assert "groups of at most 2, crossed with" in str(model)
    assert -2 * float(model.log_marginal({"y": np.array(y)})) == pytest.approx(criterion, abs=1e-5)


def test_the_marginal_is_the_recorded_criterion():
    compare(table(6000, 600, 200), RECORDED)


@pytest.mark.whole
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R, with lme4")
def test_the_marginal_is_lme4s_criterion_on_a_large_table(tmp_path):
    frame = table(30_000, 2972, 500)
    frame.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "fit.R").write_text(FIT)
    fit = subprocess.run(["Rscript", "fit.R"], cwd=tmp_path, capture_output=True, text=True)
    if "no package called" in fit.stderr:
        pytest.skip("needs lme4")
    compare(frame, fit.stdout)
