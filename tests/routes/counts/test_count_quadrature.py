"""The quadrature route: its marginal, its conditional draws, and its count of nodes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from support.checks import short_run
from support.counts import on_route, proved, simulated

import marco
from marco.frontends.numpyro._sites import describe
from marco.routes.quadrature import _nodes
from marco.routes.quadrature._route import Quadrature

pytestmark = pytest.mark.filterwarnings("error::marco.ConvergenceWarning")

# (group sd, intercept, slope) -> -devfun / 2 of lme4 2.0.6, for the data of the test below, with
# glmer(y ~ t + (1 | g), family = binomial, nAGQ = 25, devFunOnly = TRUE,
#       control = glmerControl(tolPwrss = 1e-13))
LME4 = {
    (1.5, -0.3, 1.0): -67.580571014,
    (0.2, 0.5, 0.5): -84.865892978,
    (2.5, -1.0, 1.5): -68.199042650,
}


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_the_likelihood_is_lme4s_at_25_nodes():
    row = np.arange(120)
    group, t = row // 6, np.cos(row * 1.3)
    data = np.sin(row * row * 0.7) + 0.6 * t + 1.1 * np.sin(group * 2.1) > 0.2

    def model():
        beta = numpyro.sample("beta", dist.Normal().expand([2]))
        sd = numpyro.sample("sd", dist.LogNormal())
        effect = numpyro.sample("effect", dist.Normal(0, sd).expand([20]))
        numpyro.sample("y", dist.Bernoulli(logits=beta[0] + beta[1] * t + effect[group]), obs=data)

    derived = on_route("quadrature", model, marginalize=["beta", "effect"])
    assert "25 nodes" in str(derived)
    assert "beta is sampled, so that" in str(derived)
    for (sd, *beta), expected in LME4.items():
        found = derived.log_marginal({"beta": np.array(beta), "sd": np.log(sd)})
        prior = stats.norm.logpdf([*beta, np.log(sd)]).sum()
        assert float(found) - prior == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "effects", [pytest.param(2, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.whole)]
)
def test_groups_of_several_effects_match_dense_quadrature(effects):
    """Each group has Poisson rows, Bernoulli rows and a Gaussian one. The first has no events."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(4), [2, 1, 5, 3])
    design = np.column_stack([np.ones(len(group)), rng.normal(size=(len(group), effects - 1))])
    counts, flags = rng.poisson(2.0 * (group > 0)), rng.binomial(1, 0.5 * (group > 0))
    measured, root = rng.normal(size=4), np.tril(0.5 + 0.5 * np.eye(effects))

    def model():
        sd = numpyro.sample("sd", dist.LogNormal(0, 0.3))
        b = numpyro.sample("b", dist.MultivariateNormal(0.2, scale_tril=sd * root).expand([4]))
        eta = jnp.sum(design * b[group], axis=1)
        numpyro.sample("counts", dist.Poisson(jnp.exp(eta)), obs=counts)
        numpyro.sample("flags", dist.Bernoulli(logits=1 - eta), obs=flags)
        numpyro.sample("measured", dist.Normal(b[:, 1], 2.0), obs=measured)

    sd, line = 1.3, np.linspace(-6, 6, 241 if effects == 2 else 101)
    white = np.array(list(itertools.product(line, repeat=effects)))
    b, cell = 0.2 + sd * white @ root.T, (line[1] - line[0]) ** effects
    eta = b @ design.T
    rows = counts * eta - np.exp(eta) - special.gammaln(counts + 1)
    rows += special.log_expit((2 * flags - 1) * (1 - eta))
    logs = rows @ (group[:, None] == np.arange(4)) + stats.norm.logpdf(measured, b[:, 1:2], 2.0)
    logs += stats.norm.logpdf(white).sum(axis=1, keepdims=True) + np.log(cell)
    expected = special.logsumexp(logs, axis=0).sum() + stats.norm.logpdf(np.log(sd), 0, 0.3)

    derived, y = on_route("quadrature", model), {"sd": np.log(sd)}
    assert float(derived.log_marginal(y)) == pytest.approx(expected, abs=2e-3)
    keys = jax.random.split(jax.random.key(0), 6000)
    draws = np.asarray(jax.vmap(lambda key: derived.sample_conditional(key, y))(keys)["b"], float)
    for powers in itertools.product(range(4), repeat=effects):
        if 0 < sum(powers) <= 3:
            found = np.prod(draws**powers, axis=2)
            exact = np.prod(b**powers, axis=1) @ special.softmax(logs, axis=0)
            errors = (found.mean(axis=0) - exact) / stats.sem(found)
            assert np.abs(errors).max() < 4.5


@pytest.mark.whole
@pytest.mark.parametrize("sd", [0.7, 3.0, 40.0])
def test_skewed_groups_are_drawn_exactly_out_to_their_tails(sd, skewed):
    """A box that is too small would cut a tail off."""
    counts, draw = skewed
    draws = np.asarray(draw(np.log(sd)))
    grid = sd * np.sinh(np.linspace(-6, 6, 200_001)) / 25
    edges = special.ndtr([-np.inf, *np.arange(-3.5, 4, 0.5), np.inf])
    for count in np.unique(counts):
        logs = count * grid - np.exp(grid) - (grid / sd) ** 2 / 2 + np.log(np.gradient(grid))
        masses = special.softmax(logs)
        levels = np.interp(draws[:, counts == count], grid, np.cumsum(masses) - masses / 2)
        found = np.histogram(levels, edges)[0]
        assert stats.chisquare(found, levels.size * np.diff(edges)).pvalue > 1e-4


@pytest.fixture(scope="module")
def skewed():
    counts = np.tile([0, 1, 30], 500)

    def model():
        sd = numpyro.sample("sd", dist.LogNormal())
        effect = numpyro.sample("effect", dist.Normal(0, sd).expand(counts.shape))
        numpyro.sample("counts", dist.Poisson(jnp.exp(effect)), obs=counts)

    with proved(lambda: describe(model), ["effect"]) as split:
        route, keys = Quadrature(split, np.arange(len(counts))), np.arange(4000).reshape(-1, 4)
        draw = jax.jit(lambda y: jax.lax.map(lambda key: route.conditional(key, [y])[0], keys))
        return counts, jax.enable_x64(True)(draw)


@pytest.fixture(scope="module")
def intercepts():
    case = simulated("Bernoulli", [1, 2, 3, 5, 1, 4, 2, 20, 3, 2], sd=2.0)
    return case, on_route("quadrature", case)


@pytest.mark.slow
def test_the_posterior_and_the_evidence_are_those_of_a_grid(intercepts):
    case, model = intercepts
    result = marco.sample(model, chains=2, draws=2000)
    assert result.posterior.attrs["route"] == "quadrature"
    case.assert_matches(result)
    found = marco.evidence(model, result)
    assert found.log_evidence == pytest.approx(case.moments()[1], abs=4 * found.mcse + 1e-3)


@pytest.mark.whole
@pytest.mark.parametrize(
    ("method", "kernel"), [("oneblock", "auto"), ("marco", "nuts"), ("joint", "auto")]
)
def test_every_method_and_kernel_applies(intercepts, method, kernel):
    case, model = intercepts
    case.assert_matches(marco.sample(model, method=method, kernel=kernel, chains=2, draws=2000))


@pytest.mark.whole
def test_nodes_are_added_where_the_draws_show_too_few(monkeypatch):
    case = simulated("Bernoulli", [3] * 300, sd=4.0, log_sd=(1.4, 0.3))
    with monkeypatch.context() as patch:
        patch.setattr(_nodes, "FREE_WORK", 0)
        patch.setattr(_nodes, "_FORESEEN", 1e3)
        model = on_route("quadrature", case)
    assert "with 5 nodes" in str(model)
    result = short_run(model, kernel="auto")
    assert result.posterior.attrs["nodes"] > 15

    finest, z = on_route("quadrature", case), np.linspace(-9, 9, 1801)
    successes, errors = case.data.reshape(300, 3).sum(axis=1), []
    for level, sd in zip(
        *(result.posterior[n].values[0, ::5] for n in ("level", "sd")), strict=True
    ):
        eta = level + sd * z[:, None]
        rows = successes * special.log_expit(eta) + (3 - successes) * special.log_expit(-eta)
        exact = np.log(0.01 * stats.norm.pdf(z) @ np.exp(rows)).sum()
        exact += stats.norm.logpdf(level) + stats.norm.logpdf(np.log(sd), 1.4, 0.3)
        errors.append(float(finest.log_marginal({"level": level, "sd": np.log(sd)})) - exact)
    assert np.abs(errors).max() < _nodes.TOLERANCE
    assert np.ptp(errors) < _nodes.TOLERANCE


@pytest.mark.whole
def test_the_other_route_serves_where_no_rule_is_fine_enough(monkeypatch):
    monkeypatch.setitem(_nodes.LADDERS, 1, (5, 7, 9, 11))
    case = simulated("Bernoulli", [3] * 300, sd=4.0, log_sd=(1.4, 0.3))
    assert "not by quadrature, because no rule is accurate" in str(marco.from_numpyro(case))
