"""What is found in a density that goes row by row, with nothing sampled."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from numpyro import sample
from scipy import stats

import marco
from marco.core._refusal import Refusal
from marco.frontends._effects import effects
from marco.frontends._links import Links
from marco.frontends._traced import Traced
from marco.frontends.numpyro._from_numpyro import trace_model
from marco.frontends.pymc._sites import describe
from marco.likelihoods._layout import lay_out
from marco.likelihoods._stein import SteinLikelihood
from marco.routes._choice import prove_rowwise
from marco.runtime._runtime import working
from marco.runtime.compiling._xla import power
from marco.symbolic._polynomial import collect

pytestmark = pytest.mark.usefixtures("quick_compilation")

RNG = np.random.default_rng(0)
GROUP, RATER = np.repeat(np.arange(14), 3), np.arange(42) % 13
DOSE, DATA, COUNT = RNG.normal(size=42), RNG.gamma(3, 0.5, 42), RNG.poisson(1, 42).clip(0, 2)


def effect(name="u", index=GROUP, family=dist.Normal):
    sd = sample(f"{name}_sd", dist.HalfNormal(1))
    return sample(name, family(0, sd).expand([index.max() + 1]))[index]


def line():
    return sample("slope", dist.Normal()) * DOSE + effect()


def censored():
    time = dist.LogNormal(line(), sample("noise", dist.HalfNormal(1)))
    numpyro.factor(
        "data", 0.5 * jnp.where(COUNT, time.log_prob(DATA), jnp.log1p(-time.cdf(DATA))).sum() - 3
    )


def bounded():
    sample("data", dist.Binomial(2, sample("u", dist.Beta(2, 3).expand([14]))[GROUP]), obs=COUNT)


def categorical():
    logits = sample("u", dist.Normal().expand([14, 3]))[GROUP]
    sample("data", dist.Categorical(logits=logits), obs=COUNT)


def item_response():
    logits = effect("slope", RATER, dist.LogNormal) * (effect() - effect("hardness", RATER))
    sample("data", dist.Bernoulli(logits=logits), obs=COUNT > 0)


def nonlinear_dynamics():
    state = sample("u", dist.ImproperUniform(dist.constraints.real, (), (42,)))
    numpyro.factor("steps", dist.Normal(jnp.sin(state[:-1])).log_prob(state[1:]))
    sample("data", dist.Normal(state, sample("noise", dist.HalfNormal(1))), obs=DATA)


def from_pymc(observe):
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("u_sd"), shape=14)[GROUP] + pm.Normal("slope") * DOSE
        observe(u, pm.HalfNormal("noise"))
    return model


# Each with the sites of x, the slots of a row, and whether the groups are independent.
CASES = {
    "Student-t": (lambda: sample("data", dist.StudentT(3, line()), obs=DATA), {"u"}, 1, True),
    "crossed": (
        lambda: sample("data", dist.Laplace(line() + effect("v", RATER)), obs=DATA),
        {"u", "v", "slope"}, 1, False,
    ),
    "a summed factor": (censored, {"u"}, 1, True),
    "mean and scale": (
        lambda: sample("data", dist.Normal(line(), jnp.exp(effect("v"))), obs=DATA),
        {"u", "v"}, 2, True,
    ),
    "a Student-t prior": (
        lambda: sample("data", dist.Normal(effect(family=partial(dist.StudentT, 3))), obs=DATA),
        {"u"}, 1, True,
    ),
    "bounded": (bounded, {"u"}, 1, True),
    "categorical": (categorical, {"u"}, 3, True),
    "item response": (item_response, {"u", "slope", "hardness"}, 2, False),
    "nonlinear dynamics": (nonlinear_dynamics, {"u"}, 3, False),
    "PyMC, zero-inflated": (
        lambda u, r: pm.ZeroInflatedPoisson("data", 1 / (1 + r), pm.math.exp(u), observed=COUNT),
        {"u"}, 1, True,
    ),
    "PyMC, censored": (
        lambda u, r: pm.Censored("data", pm.Normal.dist(u, r), None, 2, observed=DATA.clip(0, 2)),
        {"u"}, 1, True,
    ),
    "PyMC, skew-normal": (
        lambda u, r: pm.SkewNormal("data", alpha=2, mu=u, sigma=r, observed=DATA), {"u"}, 1, True
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_rows_and_the_gaussian_terms_add_up_to_the_density(name):
    program, in_x, slots, is_grouped = CASES[name]
    with working():
        is_pymc = name.startswith("PyMC")
        traced = (
            Traced(describe(from_pymc(program))) if is_pymc else trace_model(program, (), {}, None)
        )
        links = Links(traced, None)
        proof = effects(traced, lambda sites: prove_rowwise(links.structure(sites)))
        split, groups = proof.split, proof._groups()
        found = set(split.x_shapes), len(split.layout.predictors), groups is not None
        assert found == (in_x, slots, is_grouped)

        @jax.jit
        def parts(x, y):
            likelihood, eta = split.likelihood(y), split.eta(x, y)
            near = likelihood.approximate(0.9 * eta, jnp.full_like(eta, 0.1))
            remainder = near.remainder(eta)
            ours = proof.derivation.log_joint(x, [*y, *near.leaves]) + likelihood.constant
            whole = traced.density(in_x)
            own = sum(jax.core.eval_jaxpr(whole.jaxpr, whole.consts, *x, *y))
            return ours + remainder.values.sum(), own, likelihood.rows(eta)

        x, y = (
            [RNG.normal(0, 0.5, traced.like[n].shape) for n in part] for part in traced.split(in_x)
        )
        ours, own, (rows, separable) = parts(x, y)
        assert float(ours) == pytest.approx(float(own), abs=1e-6) and separable
        if is_grouped:
            flat = np.concatenate([leaf.ravel() for leaf in x]) + (groups.x == 5)
            moved = parts(proof.derivation.unpack(flat), y)[2][0]
            assert set(groups.rows[np.asarray(moved) != np.asarray(rows)]) == {5}


def test_a_sum_inside_a_function_is_no_row_and_its_refusal_names_the_site_once():
    def model():
        spread = jnp.linalg.norm(sample("u", dist.Normal().expand([40])) ** 3)
        sample("data", dist.Gamma(2, spread), obs=DATA)

    with pytest.raises(ValueError, match=r"'u'.*'data' \(Gamma\).*leave it out") as caught:
        marco.from_numpyro(model, marginalize=["u"])
    assert str(caught.value).count("'data'") == 1 and ".py" not in str(caught.value)
    assert isinstance(caught.value.refusal, Refusal)


@pytest.mark.parametrize("seed", range(10))
def test_no_row_has_two_predictors_in_one_slot(seed):
    rng = np.random.default_rng(seed)
    summand, predictor = rng.integers(30, size=60), rng.integers(25, size=60)
    layout = lay_out(collect(30, summand, predictor + 1, 0, 1.0), 25)
    for one in np.unique(summand):
        assert {*layout.predictors[:, layout.row[one]]} - {-1} == {*predictor[summand == one]}
    slots, rows = np.nonzero(layout.predictors >= 0)
    np.testing.assert_array_equal(layout.slot[layout.predictors[slots, rows]], slots)


@pytest.mark.parametrize("slots", [1, 3])
def test_a_gaussian_row_is_its_own_pseudo_data(strict, slots):
    root, mean = RNG.normal(size=(slots + 2, slots)), RNG.normal(size=slots)

    def rows(eta):
        return -jnp.sum((root @ (eta - mean)) ** 2, keepdims=True) / 2, True

    layout = lay_out(collect(1, 0, np.arange(slots) + 1, 0, 1.0), slots)
    with jax.numpy_rank_promotion("allow"):
        likelihood = SteinLikelihood(rows, 0.0, None, layout, [slots])
        left = jax.jit(
            lambda at, variance, eta: likelihood.approximate(at, variance).remainder(eta)
        )
        np.testing.assert_allclose(left(*RNG.gamma(2, size=(3, slots))).gradient, 0, atol=1e-9)


def test_a_kink_gets_about_its_mean_curvature(strict):
    layout = lay_out(collect(1, 0, np.ones(1), 0, 1.0), 1)
    with jax.numpy_rank_promotion("allow"):
        likelihood = SteinLikelihood(lambda eta: (-jnp.abs(eta), True), 0.0, None, layout, [1])
        weight = jax.jit(lambda *at: likelihood.approximate(*at).leaves[0])(*np.c_[[0.3, 0.25]])
    assert weight.item() == pytest.approx(2 * stats.norm.pdf(0.3, 0, 0.5), rel=0.15)


def test_powers_are_numpys(strict):
    base, exponent = np.meshgrid([-2.5, -1, 0, 0.3, 1, 7e5], [-3, -0.5, 0, 1, 1.7, 2, 3])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(power)(base, exponent), base**exponent, rtol=1e-13)
    assert jax.jit(jax.grad(power, (0, 1)))(0.0, 1.5) == (0, 0)
