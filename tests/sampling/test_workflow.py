"""From a derived model to ArviZ's usual tools, to the evidence, and to a second run."""

import dataclasses
import json
import pickle
import warnings

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from numpyro.infer import MCMC, NUTS
from scipy import special, stats
from support.checks import assert_mean, short_run
from support.intercepts import DOSE, GROUP, RESPONSE, intercepts, posterior_grid

import marco

EXTRAS = {"log_likelihood": True, "predictive": True}


@pytest.fixture(scope="module")
def model():
    return marco.from_numpyro(intercepts)


@pytest.fixture(scope="module")
def result(model):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return marco.sample(model, **EXTRAS)


@pytest.fixture
def compilations():
    seen = []

    def note(event, seconds, **details):
        seen.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


def mean_and_noise(posterior):
    a, slope, noise = (posterior[name].values for name in ("a", "slope", "noise"))
    return a[..., GROUP] + slope[..., None] * DOSE, noise[..., None]


@pytest.mark.slow
def test_the_extra_groups_belong_to_each_draw(result):
    np.testing.assert_array_equal(result.observed_data["response"], RESPONSE)
    mean, noise = mean_and_noise(result.posterior)
    exact = stats.norm.logpdf(RESPONSE, mean, noise)
    np.testing.assert_allclose(result.log_likelihood["response"], exact, atol=1e-10)
    z = (result.posterior_predictive["response"].values - mean) / noise
    assert_mean(np.stack([z, z**2 - 1, z * np.roll(z, 1, 1), z * mean], axis=-1).mean(axis=2), 0)
    assert set(result.posterior.data_vars) == {"a", "ratio", "slope", "noise", "tau"}


def test_loo_matches_exact_cross_validation(result):
    """Given y the data are jointly Gaussian, so leaving one out has a closed form."""
    noise, tau, log_mass = posterior_grid(30)
    covariance = 25 * np.outer(DOSE, DOSE) + np.exp(2 * tau)[:, None, None] * (
        GROUP[:, None] == GROUP
    )
    precision = np.linalg.inv(covariance + np.exp(2 * noise)[:, None, None] * np.eye(48))
    own = np.diagonal(precision, axis1=1, axis2=2)
    left_out = stats.norm.logpdf(precision @ RESPONSE / own, 0, own**-0.5)
    exact = special.logsumexp(log_mass) - special.logsumexp(log_mass[:, None] - left_out, axis=0)
    assert np.asarray(pointwise_loo(result)).sum() == pytest.approx(exact.sum(), abs=0.4)


def pointwise_loo(result):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one row's Pareto k may pass 0.7
        found = az.loo(result, pointwise=True)
    return found.elpd_i if hasattr(found, "elpd_i") else found.loo_i


@pytest.mark.whole
def test_loo_matches_a_long_nuts_run(model):
    with jax.enable_x64(True):
        nuts = MCMC(NUTS(intercepts), num_warmup=1000, num_samples=40_000, progress_bar=False)
        nuts.run(jax.random.key(0))
        theirs = pointwise_loo(az.from_numpyro(nuts, log_likelihood=True))
    ours = pointwise_loo(marco.sample(model, draws=10_000, log_likelihood=True))
    print("elpd:", float(ours.sum()), float(theirs.sum()))
    np.testing.assert_allclose(ours, theirs, atol=0.06)
    assert float(ours.sum()) == pytest.approx(float(theirs.sum()), abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "joint"},
        pytest.param({"method": "oneblock", "stepwise": True}, marks=pytest.mark.whole),
    ],
)
def test_every_method_gives_them_and_a_store_holds_them(model, options, tmp_path):
    found = short_run(model, store=tmp_path, **options, **EXTRAS)
    exact = stats.norm.logpdf(RESPONSE, *mean_and_noise(found.posterior))
    file = json.loads((tmp_path / "store.json").read_text())["variables"]["log_likelihood:response"]
    np.testing.assert_allclose(np.load(tmp_path / file), exact, atol=1e-10)
    assert found.posterior_predictive["response"].shape == (2, 150, 48)


def test_they_need_no_room_for_x(model, result):
    found = marco.sample(model, conditional=False, log_likelihood=True)
    assert set(found.posterior.data_vars) == {"noise", "tau"}
    np.testing.assert_allclose(found.log_likelihood["response"], result.log_likelihood["response"])


def test_axes_are_named_by_plates_or_by_the_caller(model, result):
    assert result.posterior["a"].dims[2:] == result.posterior["ratio"].dims[2:] == ("clinic",)
    options = {"dims": {"response": ["row"]}, "coords": {"clinic": list("abcdefgh")}}
    named = marco.sample(model, **options, **EXTRAS)
    np.testing.assert_array_equal(
        named.posterior["a"].sel(clinic="c"), result.posterior["a"][..., 2]
    )
    assert (
        named.observed_data["response"].dims
        == named.log_likelihood["response"].dims[2:]
        == ("row",)
    )
    listed = marco.from_numpyro(intercepts, marginalize=["a", "slope"])
    assert marco.sample(listed).posterior["a"].dims[2] == "a_dim_0"
    assert marco.sample(listed, dims="plates").posterior["a"].dims[2] == "clinic"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dims": "plate"}, '"plates"'),
        ({"dims": {"b": ["x"]}}, "names 'b'. The variables are 'a'"),
        ({"dims": {"a": ["x", "y"]}}, r"shape is \(8,\)"),
        ({"dims": {"a": ["x"], "response": ["x"]}}, "length 48 there, and 8 elsewhere"),
        ({"dims": {"a": ["tau"]}}, "taken"),
        ({"coords": {"clinic": [1, 2]}}, "2 labels.*length 8"),
        ({"init": {"tua": 1.0}}, "names 'tua', but the chains move 'noise' and 'tau'"),
        ({"init": {"a": np.zeros(8)}}, "none of the sites"),
        ({"init": {"tau": -1.0}}, "'tau' outside its support"),
        ({"init": {"tau": [1.0, 2.0]}}, "shape"),
    ],
)
def test_bad_options_are_refused_before_sampling(model, options, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        marco.sample(model, store=tmp_path / "store", **options)
    assert not list(tmp_path.iterdir())


def test_a_hand_written_model_has_no_likelihood_to_give():
    with pytest.raises(ValueError, match="observed sites"):
        marco.sample(marco.models.funnel(2, 1.0), log_likelihood=True)


@pytest.mark.slow
def test_init_starts_the_chains_on_the_results_scale(model):
    def first(model, name, init):
        options = {"kernel": "rwm", "warmup": 0, "draws": 4, "conditional": False}
        return short_run(model, init=init, **options).posterior[name].values[:, 0]

    np.testing.assert_allclose(
        first(model, "tau", [{"tau": 40}, {"tau": 9.0, "a": 0}]), [40, 9], 0.4
    )
    funnel = marco.models.funnel(2, 1.0)
    np.testing.assert_allclose(first(funnel, "y", 50.0), 50, atol=0.5)
    np.testing.assert_allclose(
        first(funnel, "y", lambda key: jax.random.uniform(key) - 70), -70, atol=1.5
    )


def test_a_second_run_compiles_nothing(model, result, compilations):
    again = marco.sample(model, 1, **EXTRAS)
    assert not compilations
    assert not np.isin(again.posterior["a"], result.posterior["a"]).any()
    np.testing.assert_array_equal(
        marco.sample(model, **EXTRAS).posterior["a"], result.posterior["a"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "auto"},
        {"method": "oneblock", "stepwise": True},
        pytest.param({"method": "joint", "kernel": "nuts"}, marks=pytest.mark.whole),
    ],
)
def test_nor_does_a_hand_written_model_until_its_data_change(options, compilations):
    centre, shift = np.array([0.0]), [0.0]
    model = marco.Model(
        lambda y: -jnp.sum((y - centre) ** 2),
        lambda key, y: y + shift[0] + jax.random.normal(key),
        jax.random.normal,
        lambda x, y: -jnp.sum((y - centre) ** 2) - (x - y - shift[0]) ** 2 / 2,
    )
    short_run(model, **options)
    assert compilations
    compilations.clear()
    short_run(model, 1, **options)
    assert not compilations
    centre[0] = 5.0
    assert abs(short_run(model, **options).posterior["x"].mean() - 5) < 1
    if options == {"kernel": "auto"}:
        shift[0] = 5.0
        assert abs(short_run(model, **options).posterior["x"].mean() - 10) < 1


def test_a_model_that_has_run_can_still_be_pickled():
    model = marco.Model(jax.scipy.stats.norm.logpdf, repeat, jax.random.normal)
    expected = short_run(model).posterior["y"]
    np.testing.assert_array_equal(
        short_run(pickle.loads(pickle.dumps(model))).posterior["y"], expected
    )


def repeat(key, y):
    return y


def test_a_marginal_without_a_gradient_is_fitted_by_differences():
    def outside(y):
        like = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(lambda y: -0.5 * (y - 3) ** 2, like, y, vmap_method="expand_dims")

    posterior = marco.sample(marco.Model(outside, repeat, jax.random.normal)).posterior
    assert_mean(posterior["y"], 3, least_ess=2000)


@pytest.mark.filterwarnings("error")
def test_the_evidence_matches_quadrature_within_its_error(model, result):
    exact, errors = special.logsumexp(posterior_grid()[2]), []
    for seed in range(8):
        result.posterior.attrs["seed"] = seed
        found = marco.evidence(model, result)
        errors.append((found.log_evidence - exact) / found.mcse)
        assert found.mcse < 0.02
    result.posterior.attrs["seed"] = 0
    assert abs(np.mean(errors)) < 4 / np.sqrt(8)
    assert 0.3 < np.std(errors, ddof=1) < 2


def conjugate(extra=lambda slope: None, prior=None):
    variance = sample("variance", dist.InverseGamma(3.0, 2.0))
    slope = sample("slope", prior or dist.Normal(0, jnp.sqrt(variance)))
    sample("response", dist.Normal(slope * DOSE, jnp.sqrt(variance)), obs=RESPONSE)
    extra(slope)


@pytest.mark.filterwarnings("error")
def test_the_evidence_matches_closed_forms():
    shape = np.eye(48) + np.outer(DOSE, DOSE)
    model = marco.from_numpyro(conjugate, lambda slope: factor("constant", 1.5))
    run = marco.sample(model, conditional=False)
    with pytest.raises(ValueError, match=r"it has a factor.*normalized=True"):
        marco.evidence(model, run)
    found = marco.evidence(model, run, normalized=True)
    exact = stats.multivariate_t(shape=shape * 2 / 3, df=6).logpdf(RESPONSE) + 1.5
    assert abs(found.log_evidence - exact) < 4 * found.mcse < 0.05

    def regression():
        sample("response", dist.Normal(sample("slope", dist.Normal()) * DOSE), obs=RESPONSE)

    known = marco.from_numpyro(regression)
    exact = stats.multivariate_normal(cov=shape).logpdf(RESPONSE)
    assert marco.evidence(known, marco.sample(known)) == (pytest.approx(exact, abs=1e-9), 0)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
def test_an_evidence_that_means_nothing_is_refused(model, result):
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    for prior in (flat, dist.Normal().mask(False)):
        with pytest.raises(ValueError, match="prior of 'slope' is improper"):
            marco.evidence(marco.from_numpyro(conjugate, prior=prior), result, normalized=True)
    shifted = dataclasses.replace(model, log_marginal=lambda y: model.log_marginal(y) + 1)
    for unknown in (shifted, marco.models.funnel(2, 1.0)):
        with pytest.raises(ValueError, match="normalized=True"):
            marco.evidence(unknown, result)
    with pytest.raises(ValueError, match="another model's"):
        marco.evidence(marco.models.funnel(2, 1.0), result, normalized=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_few_large_weights_that_hold_nothing_bring_no_warning():
    """Counts near a million fix each group's log rate, whose posterior is then Gaussian."""
    rates = 1e6 * np.exp(0.5 * np.random.default_rng(1).normal(size=10))
    counts = np.random.default_rng(0).poisson(rates, (3, 10))

    def program():
        mean, sd = sample("mean", dist.Normal(0, 10)), sample("sd", dist.HalfNormal(1))
        rate = jnp.exp(mean + sd * sample("effect", dist.Normal().expand([10])))
        sample("counts", dist.Poisson(rate).expand([3, 10]), obs=counts)

    sums, sds = counts.sum(axis=0), np.linspace(0.05, 5, 500)
    exact = np.sum(special.gammaln(sums) - sums * np.log(3)) - special.gammaln(counts + 1).sum()
    logs = special.digamma(sums) - np.log(3)
    values = [
        stats.multivariate_normal(cov=100 + np.diag(s**2 + 1 / sums)).logpdf(logs) for s in sds
    ]
    exact += special.logsumexp(values + stats.halfnorm.logpdf(sds)) + np.log(sds[1] - sds[0])
    model = marco.from_numpyro(program)
    result = marco.sample(model, conditional=False)
    for result.posterior.attrs["seed"] in range(4, 7):
        found = marco.evidence(model, result)
        assert abs(found.log_evidence - exact) < 4 * found.mcse < 0.04
