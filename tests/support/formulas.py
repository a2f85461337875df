"""One simulated table, and a formula for each of Bambi's families, links and special terms."""

import logging

import numpy as np
import pandas as pd
from scipy import special


def table(groups=8, rows=8):
    rng, count = np.random.default_rng(0), groups * rows
    group, x, t = np.arange(count) // rows, rng.normal(2, 1, count), rng.uniform(0, 4, count)
    eta = 0.4 * (x - 2) + rng.normal(0, 0.5, groups)[group]
    mean, chance, present = np.exp(1 + eta), special.expit(eta), rng.uniform(size=count) > 0.25
    columns = {
        "g": [f"g{number}" for number in group],
        "arm": rng.choice(["a", "b", "c"], count),
        "x": x,
        "t": t,
        "exposure": rng.uniform(0.5, 2, count),
        "real": 3 + eta + np.sin(t) / 2 + rng.normal(0, 0.5, count),
        "angle": rng.vonmises(eta, 4),
        "amount": rng.gamma(6, mean / 6),
        "share": rng.beta(10 * chance, 10 * (1 - chance)),
        "yes": rng.binomial(1, chance),
        "n": np.full(count, 9),
        "k": rng.binomial(9, chance),
        "count": rng.poisson(mean * rng.gamma(5, 1 / 5, count)),
        "status": rng.choice(["none", "right"], count, p=[0.75, 0.25]),
    }
    grade = np.digitize(eta + rng.logistic(size=count), [-0.7, 0.7])
    columns["grade"] = pd.Categorical.from_codes(grade, ["low", "mid", "top"], ordered=True)
    columns |= {f"{name}0": columns[name] * present for name in ("amount", "count", "k")}
    shares = special.softmax(np.outer(eta, [0, 1, -1]), axis=1)
    columns |= dict(zip(("c1", "c2", "c3"), rng.multinomial(12, shares).T, strict=True))
    return pd.DataFrame(columns)


RESPONSES = {
    "asymmetriclaplace": "real",
    "bernoulli": "yes",
    "beta": "share",
    "beta_binomial": "p(k, n)",
    "binomial": "p(k, n)",
    "categorical": "arm",
    "cumulative": "grade",
    "dirichlet_multinomial": "c(c1, c2, c3)",
    "exgaussian": "real",
    "exponential": "amount",
    "gamma": "amount",
    "gaussian": "real",
    "hurdle_gamma": "amount0",
    "hurdle_lognormal": "amount0",
    "hurdle_negativebinomial": "count0",
    "hurdle_poisson": "count0",
    "laplace": "real",
    "lognormal": "amount",
    "multinomial": "c(c1, c2, c3)",
    "negativebinomial": "count",
    "poisson": "count",
    "sratio": "grade",
    "t": "real",
    "vonmises": "angle",
    "wald": "amount",
    "weibull": "amount",
    "zero_inflated_binomial": "p(k0, n)",
    "zero_inflated_negativebinomial": "count0",
    "zero_inflated_poisson": "count0",
}
LINKS = {
    "bernoulli": ["probit", "cloglog"],
    "beta": ["probit", "cloglog"],
    "binomial": ["probit", "cloglog"],
    "cumulative": ["probit", "cloglog"],
    "exponential": ["inverse"],
    "gamma": ["log", "identity"],
    "gaussian": ["log", "inverse"],
    "poisson": ["identity"],
    "sratio": ["cloglog"],
    "wald": ["log", "inverse"],
}
# name -> (the formulas, joined by "; ", and the options of `bambi.Model`)
FORMULAS = {name: (f"{y} ~ x + (1|g)", {"family": name}) for name, y in RESPONSES.items()}
FORMULAS |= {
    f"{name} {link}": (FORMULAS[name][0], {"family": name, "link": link})
    for name, links in LINKS.items()
    for link in links
}
FORMULAS |= {
    "slopes": ("real ~ x * arm + (x + arm|g)", {}),
    "centred": ("real ~ x + (arm|g)", {"noncentered": False, "center_predictors": False}),
    "spline": ("real ~ bs(t, df=5) + x + (1|g)", {}),
    "hsgp": ("real ~ x + hsgp(t, m=8, c=1.5) + (1|g)", {}),
    "offset": ("count ~ x + offset(log(exposure)) + (1|g)", {"family": "poisson"}),
    "censored": ("censored(real, status) ~ x + (1|g)", {}),
    "censored weibull": ("censored(amount, status) ~ x + (1|g)", {"family": "weibull"}),
    "censored gamma": ("censored(amount, status) ~ x + (1|g)", {"family": "gamma", "link": "log"}),
    "censored t": ("censored(real, status) ~ x + (1|g)", {"family": "t"}),
    "truncated": ("truncated(real, 0.5) ~ x + (1|g)", {}),
    "weighted": ("weighted(real, exposure) ~ x + (1|g)", {}),
    "scale": ("real ~ x + (1|g); sigma ~ x + (1|g)", {}),
    "inflation": ("count0 ~ x + (1|g); psi ~ x", {"family": "zero_inflated_poisson"}),
}


def bambi_model(name, frame=None):
    import bambi
    import pytest
    from bambi.defaults.families import BUILTIN_FAMILIES

    logging.getLogger("bambi").setLevel(logging.WARNING)
    formulas, options = FORMULAS[name]
    if options.get("family", "gaussian") not in BUILTIN_FAMILIES:
        pytest.skip("this Bambi lacks the family")
    frame = table() if frame is None else frame
    return bambi.Model(bambi.Formula(*formulas.split("; ")), frame, **options)
