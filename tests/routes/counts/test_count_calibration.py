"""Simulation-based calibration (Talts et al., 2018), with two Bernoulli rows a group and a group sd
near 3. Laplace's approximation is far off there, and must fail the same test."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support.counts import on_route, proved

import marco
from marco.frontends.numpyro._sites import describe
from marco.routes.quadrature._route import Quadrature
from marco.runtime._host import on_host

GROUPS, DRAWS = 100, 31
GROUP, LOG_SD = np.repeat(np.arange(GROUPS), 2), (np.log(3), 0.25)
LEVEL = 0.001  # of each test of uniformity


def model(responses):
    sd = numpyro.sample("sd", dist.LogNormal(*LOG_SD))
    effect = numpyro.sample("effect", dist.Normal(0, sd).expand([GROUPS]))
    numpyro.sample("seen", dist.Bernoulli(logits=effect[GROUP] - 0.5), obs=responses(sd))


def p_values(posterior, datasets):
    """For the sd, one effect and the log-likelihood. `posterior` gives draws of sd and effect."""

    def statistics(sd, effect):
        fit = special.log_expit((2 * data - 1) * (effect[..., GROUP] - 0.5)).sum(axis=-1)
        return np.stack([sd, effect[..., 0], fit], axis=-1)

    rng, ranks = np.random.default_rng(0), []
    for _ in range(datasets):
        sd = rng.lognormal(*LOG_SD)
        effect = rng.normal(0, sd, GROUPS)
        data = (rng.random(len(GROUP)) < special.expit(effect[GROUP] - 0.5)).astype(float)
        below = np.sum(statistics(*posterior(data, rng)) < statistics(sd, effect), axis=0)
        ranks.append((below + rng.random(3)) / (DRAWS + 1))
    found = stats.kstest(ranks, "uniform").pvalue
    print(f"{datasets} data sets: p = {found}")
    return found


@pytest.mark.slow
def test_the_quadrature_route_is_calibrated_and_laplaces_approximation_is_not():
    """The data are part of y, so one program serves them all. The sd is drawn from a fine grid."""
    flat = dist.ImproperUniform(dist.constraints.real, (), GROUP.shape)
    grid = LOG_SD[0] + LOG_SD[1] * np.linspace(-5, 5, 101)

    def with_data_in_y():
        model(lambda _: numpyro.sample("data", flat))

    def with_nodes(nodes):
        marginal = jax.jit(jax.vmap(lambda *y: route.log_marginal(nodes, y), (None, 0)))

        def posterior(data, rng):
            log_sd = rng.choice(grid, DRAWS, p=special.softmax(np.asarray(marginal(data, grid))))
            log_sd += (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, DRAWS)
            (effect,) = conditional(rng.integers(2**16, size=(DRAWS, 4)), data, log_sd)
            return np.exp(log_sd), np.asarray(effect)

        return posterior

    with proved(lambda: describe(with_data_in_y), ["effect"]) as split:
        route = Quadrature(split, np.arange(GROUPS))
        conditional = jax.jit(jax.vmap(lambda key, *y: route.conditional(key, y), (0, None, 0)))
        assert p_values(with_nodes(25), 300).min() > LEVEL
        assert p_values(with_nodes(1), 60)[0] < LEVEL


@pytest.mark.whole
@pytest.mark.filterwarnings("ignore:No site is observed", "ignore::marco.ConvergenceWarning")
def test_the_transport_route_is_calibrated():
    """Through `sample`. One model serves all data sets, which its program fetches as it runs."""
    held = np.arange(len(GROUP)) // 3 % 2.0
    fetch = on_host(lambda _: held, jax.ShapeDtypeStruct(held.shape, np.float64))
    derived = on_route("transport", model, fetch)

    def posterior(data, rng):
        held[:], sizes = data, {"chains": 1, "warmup": 100, "draws": 6 * DRAWS}
        found = marco.sample(derived, int(rng.integers(2**31)), progress=False, **sizes).posterior
        return found["sd"].values[0, ::6], found["effect"].values[0, ::6]

    assert p_values(posterior, 60).min() > LEVEL
