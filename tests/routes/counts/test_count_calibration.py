"""Simulation-based calibration (Talts et al., 2018), with two Bernoulli rows a group and a group sd
near 3. Laplace's approximation is far off there, and must fail the same test."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support.counts import on_route

import marco
from marco.routes.counts import _hermite, _quadrature
from marco.runtime._host import on_host

pytestmark = [
    pytest.mark.filterwarnings("ignore:No site is observed"),
    pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning"),
]

GROUPS = 100
GROUP = np.repeat(np.arange(GROUPS), 2)
LEVEL = 0.001  # of each test of uniformity


def p_values(route, datasets):
    """One model serves every data set: its responses are fetched when its programs run."""
    rng, data = np.random.default_rng(0), np.arange(len(GROUP)) // 3 % 2.0
    fetch = on_host(lambda _: data, jax.ShapeDtypeStruct(data.shape, np.float64))

    def model():
        level = numpyro.sample("level", dist.Normal())
        sd = numpyro.sample("sd", dist.LogNormal(np.log(3), 0.25))
        effect = numpyro.sample("effect", dist.Normal(level, sd).expand([GROUPS]))
        numpyro.sample("data", dist.Bernoulli(logits=effect[GROUP]), obs=fetch(sd))

    def statistics(level, sd, effect):
        fit = special.log_expit((2 * data - 1) * effect[..., GROUP]).sum(axis=-1)
        return np.stack([level, sd, effect[..., 0], fit], axis=-1)

    derived, ranks = on_route(route, model), []
    for seed in range(datasets):
        level, sd = rng.normal(), rng.lognormal(np.log(3), 0.25)
        effect = rng.normal(level, sd, GROUPS)
        data[:] = rng.random(len(GROUP)) < special.expit(effect[GROUP])
        draws = 600 if route == "transport" else 100
        found = marco.sample(derived, seed, chains=1, warmup=200, draws=draws).posterior
        ours = statistics(*(found[name].values[0] for name in ("level", "sd", "effect")))
        below = np.sum(ours < statistics(level, sd, effect), axis=0)
        ranks.append((below + rng.random(4)) / (draws + 1))
    found = stats.kstest(ranks, "uniform").pvalue
    print(f"{route}, {datasets} data sets: p = {found}")
    return found


@pytest.mark.whole
@pytest.mark.parametrize("route", ["quadrature", "transport"])
def test_the_ranks_of_the_truth_are_uniform(route):
    assert p_values(route, 100).min() > LEVEL


@pytest.mark.whole
def test_laplaces_approximation_fails(monkeypatch):
    monkeypatch.setattr(_quadrature, "rule", lambda _, *sizes: _hermite.rule(1, *sizes))
    assert p_values("quadrature", 30)[1] < LEVEL
