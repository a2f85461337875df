"""`log_likelihood="groups"` against closed forms, SciPy's quadrature, and refits."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, plate, sample
from scipy import integrate, special, stats

import marco
from marco.frontends.numpyro._from_numpyro import trace_model
from marco.runtime._runtime import working

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

RNG = np.random.default_rng(0)
GROUP, DOSE = np.repeat(np.arange(4), [1, 2, 4, 9]), RNG.normal(size=16)
RESPONSE = RNG.normal(size=4)[GROUP] + RNG.normal(size=16)


def by_groups(model, *arguments, **point):
    """The likelihoods at one unconstrained point, whatever the route would be."""
    with working():
        traced = trace_model(model, arguments, {}, None)
        zeros = {name: np.zeros(like.shape) for name, like in traced.like.items()}
        values, error = jax.jit(traced.observations([]).groups().function)({}, zeros | point)
    return np.asarray(values), float(error)


LIKELIHOODS = {
    "Student's t": (lambda u: dist.StudentT(3, u, 0.3), lambda u: stats.t(3, u, 0.3).logpdf),
    "a kink": (lambda u: dist.Laplace(u, 0.7), lambda u: stats.laplace(u, 0.7).logpdf),
    "a scale": (lambda u: dist.Normal(0, jnp.exp(u)), lambda u: stats.norm(0, np.exp(u)).logpdf),
}
PRIORS = {
    "normal": (dist.Normal(0.3, 2), stats.norm(0.3, 2)),
    "Cauchy": (dist.Cauchy(0, 1), stats.cauchy()),
    "bounded": (dist.Uniform(-1, 3), stats.uniform(-1, 4)),
}


@pytest.mark.parametrize(
    ("likelihood", "prior"),
    [("Student's t", "normal"), ("a kink", "bounded"), ("a scale", "Cauchy")],
)
def test_one_effect_is_integrated_out_of_any_likelihood(likelihood, prior):
    (ours, theirs), (own_prior, their_prior) = LIKELIHOODS[likelihood], PRIORS[prior]

    def model():
        sample("data", ours(sample("u", own_prior.expand([4]).to_event())[GROUP]), obs=RESPONSE)

    u = np.linspace(*np.clip(their_prior.support(), -20, 20), 40001)
    rows = theirs(u[:, None])(RESPONSE)
    joint = np.exp(rows @ np.eye(4)[GROUP]) * their_prior.pdf(u)[:, None]
    values, error = by_groups(model)
    assert error < 2e-3
    np.testing.assert_allclose(values, np.log(integrate.trapezoid(joint, u, axis=0)), atol=2e-3)


@pytest.mark.parametrize(("effects", "log_tau"), [(1, -12.0), (1, 9.0), (2, 0.0), (5, 1.0)])
def test_gaussian_groups_have_their_closed_form_at_any_scale(effects, log_tau):
    design = np.vander(DOSE, effects)

    def model():
        tau, mean = sample("tau", dist.HalfNormal()), sample("mean", dist.Normal())
        u = sample("u", dist.Normal(0, tau).expand([effects, 4]))
        sample("data", dist.Normal(mean + (design * u.T[GROUP]).sum(1), 0.8), obs=RESPONSE)

    covariance = np.exp(2 * log_tau) * design @ design.T + 0.64 * np.eye(16)
    own = [group == GROUP for group in range(4)]
    exact = [
        stats.multivariate_normal(cov=covariance[i][:, i]).logpdf(RESPONSE[i] - 0.4) for i in own
    ]
    values, _ = by_groups(model, tau=np.array(log_tau), mean=np.array(0.4))
    np.testing.assert_allclose(values, exact, atol=1e-4)


def series():
    sample("data", dist.Normal(sample("state", dist.GaussianRandomWalk(1.0, 16))), obs=RESPONSE)


def regression():
    sample("data", dist.Normal(sample("slope", dist.Normal()) * DOSE), obs=RESPONSE)


def flat():
    u = sample("u", dist.ImproperUniform(dist.constraints.real, (4,), ()))
    sample("data", dist.Normal(u[GROUP]), obs=RESPONSE)


def with_factor():
    sample("data", dist.Normal((u := sample("u", dist.Normal().expand([4])))[GROUP]), obs=RESPONSE)
    factor("more", -(u**2))


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (series, r"site 'state' \(GaussianRandomWalk\) ties the elements of 'state' together"),
        (regression, "no site has effects"),
        (flat, "prior of 'u' is flat"),
        (with_factor, "'more'.*either their prior or their likelihood"),
    ],
)
def test_groups_that_are_not_independent_are_refused_with_the_reason(model, reason):
    with pytest.raises(ValueError, match=f"needs independent groups, and .*{reason}"):
        by_groups(model)


def test_empty_groups_and_rows_in_no_group_are_left_out(tmp_path):
    def model():
        with plate("site", 6):
            u = sample("u", dist.Normal())
        sample("data", dist.Normal(u[GROUP + 1] * (np.arange(16) < 14)), obs=RESPONSE)

    options = {"coords": {"site": list("abcdef")}, "conditional": False, "store": tmp_path}
    with pytest.warns(UserWarning, match="2 observations of 'data' do not depend on 'u'"):
        result = marco.sample(
            marco.from_numpyro(model), draws=5, log_likelihood="groups", **options
        )
    values = result.log_likelihood["data"]
    assert values.observed_group.values.tolist() == list("bcde")
    np.testing.assert_allclose(values[..., 0], stats.norm.logpdf(RESPONSE[0], 0, 2**0.5), atol=1e-4)


def test_a_quadrature_that_does_not_settle_is_warned_of():
    def model():
        u = sample("u", dist.Normal().expand([4, 4]))
        sample("data", dist.Poisson(jnp.exp(8 * u.sum(axis=1))), obs=np.zeros(4))

    with pytest.warns(marco.ConvergenceWarning) as caught:
        marco.sample(marco.from_numpyro(model), chains=1, draws=20, log_likelihood="groups")
    assert any("leaves a group's log-likelihood in doubt" in str(w.message) for w in caught)


# Thirteen simulated trials, each with a control arm and a treated one.
SIZE = RNG.integers(40, 400, 13)
BASE, EFFECT = RNG.normal(-1.5, 0.7, 13), RNG.normal(-0.5, 0.5, 13)
EVENTS = RNG.binomial(SIZE, special.expit([BASE, BASE + EFFECT]))
ESTIMATE = np.diff(special.logit(EVENTS / SIZE), axis=0)[0]
ERROR = np.sqrt((1 / EVENTS + 1 / (SIZE - EVENTS)).sum(axis=0))


def gaussian_trials(kept):
    mean, tau = sample("mean", dist.Normal(0, 2)), sample("tau", dist.HalfNormal(1))
    with plate("trial", len(kept)):
        effect = sample("effect", dist.Normal(mean, tau))
        sample("estimate", dist.Normal(effect, ERROR[kept]), obs=ESTIMATE[kept])


def gaussian_prediction(trial, mean, tau):
    return stats.norm.pdf(ESTIMATE[trial], mean, np.hypot(tau, ERROR[trial]))


def binomial_trials(kept):
    mean, tau = sample("mean", dist.Normal(0, 2)), sample("tau", dist.HalfNormal(1))
    with plate("trial", len(kept)):
        base, effect = sample("base", dist.Normal(0, 3)), sample("effect", dist.Normal(mean, tau))
        sample("control", dist.Binomial(SIZE[kept], logits=base), obs=EVENTS[0, kept])
        sample("treated", dist.Binomial(SIZE[kept], logits=base + effect), obs=EVENTS[1, kept])


def binomial_prediction(trial, mean, tau):
    """On a grid of the two arms' log odds, by their difference."""
    odds, step = np.linspace(-7, 3, 2001, retstep=True)
    control, treated = stats.binom.pmf(EVENTS[:, trial, None], SIZE[trial], special.expit(odds))
    of_effect = step * np.correlate(treated, control * stats.norm.pdf(odds, 0, 3), "full")
    nodes, weights = special.roots_hermitenorm(150)
    effects = mean[..., None] + tau[..., None] * nodes
    return np.interp(effects, step * np.arange(-2000, 2001), of_effect) @ weights / weights.sum()


META_ANALYSES = {
    "Gaussian": (gaussian_trials, gaussian_prediction),
    "binomial": (binomial_trials, binomial_prediction),
}


def cross_validated(model):
    built = marco.from_numpyro(model, np.arange(13))
    result = marco.sample(built, coords={"trial": list("ABCDEFGHIJKLM")}, log_likelihood="groups")
    loo = arviz.loo(result, pointwise=True)
    assert loo.pareto_k.trial.values.tolist() == list("ABCDEFGHIJKLM")
    assert loo.pareto_k.max() < 0.7
    return np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)


@pytest.mark.parametrize("kind", ["Gaussian", pytest.param("binomial", marks=pytest.mark.whole)])
def test_loo_matches_the_posterior_without_each_trial_on_a_grid(kind):
    model, prediction = META_ANALYSES[kind]
    mean, tau = np.meshgrid(np.linspace(-2, 1, 76), np.arange(0.01, 2.5, 0.02))
    each = np.stack([prediction(trial, mean, tau) for trial in range(13)])
    joint = each.prod(axis=0) * stats.norm.pdf(mean, 0, 2) * stats.norm.pdf(tau)
    exact = np.log(joint.sum() / (joint / np.maximum(each, 1e-300)).sum(axis=(1, 2)))
    np.testing.assert_allclose(cross_validated(model), exact, atol=0.1)


@pytest.mark.whole
@pytest.mark.parametrize("kind", META_ANALYSES)
def test_loo_matches_refitting_without_each_trial(kind):
    model, prediction = META_ANALYSES[kind]
    refitted = []
    for trial in range(13):
        draws = marco.sample(marco.from_numpyro(model, np.delete(np.arange(13), trial))).posterior
        refitted.append(np.log(prediction(trial, draws["mean"].values, draws["tau"].values).mean()))
    np.testing.assert_allclose(cross_validated(model), refitted, atol=0.1)
