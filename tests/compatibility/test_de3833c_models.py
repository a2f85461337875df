"""`from_pymc`, `evidence`, `sample`'s arguments of de3833c, and the routes of derived models."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import marco

pytestmark = pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning")

STORE = Path(__file__).parent / "de3833c/store"
DATA = np.array([-1.0, 0.5, 2.0])
SITES = ["north", "east", "south"]
COUNTS = np.array([0, 3, 1, 2, 1])
ATTRS = {"method", "kernel", "kernel_reason", "device", "seed", "route", "marginalized"} | {
    f"{phase}_seconds" for phase in ("compile", "warmup", "sampling", "conditional")
}


def levels(data):
    tau = numpyro.sample("tau", dist.HalfNormal(2))
    with numpyro.plate("site", 3):
        level = numpyro.sample("level", dist.Normal(0, tau))
        numpyro.sample("data", dist.Normal(level, 1), obs=data)


def exact_density(tau):
    """Of tau with the data."""
    data = stats.norm.logpdf(DATA, 0, np.hypot(tau, 1)[..., None]).sum(axis=-1)
    return stats.halfnorm.logpdf(tau, scale=2) + data


@pytest.fixture(scope="module")
def assert_levels(assert_mean):
    tau, step = np.linspace(0.001, 15.999, 8000, retstep=True)
    density = np.exp(exact_density(tau))
    weights = density / density.sum()

    def check(model, result):
        assert_mean(result.posterior["tau"], weights @ tau, precision=0.1)
        assert_mean(result.posterior["level"], weights @ (1 - 1 / (1 + tau**2)) * DATA, 0.1)
        assert result.posterior["level"].dims == ("chain", "draw", "site")
        assert list(result.posterior["site"].values) == SITES
        np.testing.assert_array_equal(result.observed_data["data"], DATA)

        level = np.asarray(result.posterior["level"])
        expected = stats.norm.logpdf(DATA, level)
        np.testing.assert_allclose(result.log_likelihood["data"], expected, atol=1e-5)
        noise = np.asarray(result.posterior_predictive["data"]) - level
        assert_mean(noise, 0, precision=0.1)
        assert_mean(noise**2, 1, precision=0.1)

        attrs = result.posterior.attrs
        assert attrs.keys() >= ATTRS | {"solver"}
        assert (attrs["route"], attrs["marginalized"]) == ("gaussian", "level")
        found = marco.evidence(model, result)
        assert found.mcse < 0.05
        assert abs(found.log_evidence - np.log(density.sum() * step)) < 7 * found.mcse + 1e-4

    return check


def test_a_pymc_model_keeps_its_names_and_gives_every_group(assert_levels):
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"site": SITES}) as written:
        tau = pm.HalfNormal("tau", 2)
        level = pm.Normal("level", 0, tau, dims="site")
        pm.Deterministic("doubled", 2 * level, dims="site")
        pm.Normal("data", level, 1, observed=pm.Data("given", DATA), dims="site")

    model = marco.from_pymc(written, marginalize=[level])
    with jax.enable_x64(True):
        assert model.log_marginal({"tau": 0.3}) == pytest.approx(exact_density(np.exp(0.3)) + 0.3)
    result = marco.sample(model, seed=0, log_likelihood=True, predictive=True)
    np.testing.assert_allclose(result.posterior["doubled"], 2 * result.posterior["level"])
    assert_levels(model, result)


@pytest.fixture(scope="module")
def model():
    return marco.from_numpyro(levels, DATA)


@pytest.mark.whole
def test_a_numpyro_model_finds_its_sites_and_stores_every_group(model, assert_levels, tmp_path):
    options = {"coords": {"site": SITES}, "log_likelihood": True, "predictive": True}
    result = marco.sample(model, store=tmp_path / "new", init={"tau": 2.0}, **options)
    assert_levels(model, result)
    then, now = (json.loads((at / "store.json").read_bytes()) for at in (STORE, tmp_path / "new"))
    assert now["attrs"].keys() >= then["attrs"].keys()
    for name in then["variables"]:
        group, _, site = name.rpartition(":")
        stored = np.load(tmp_path / "new" / now["variables"][name])
        np.testing.assert_array_equal(stored, result[group or "posterior"][site])


def test_an_old_store_opens_whole():
    manifest = json.loads((STORE / "store.json").read_bytes())
    assert manifest["format_version"] == 1
    stored = {name: np.load(STORE / file) for name, file in manifest["variables"].items()}
    assert stored["posterior_predictive:data"].shape == (2, 20, 3)
    expected = stats.norm.logpdf(DATA, stored["level"])
    np.testing.assert_allclose(stored["log_likelihood:data"], expected)


@pytest.mark.whole
@pytest.mark.parametrize(("dims", "axis"), [("plates", "site"), ({"level": ["place"]}, "place")])
def test_dims_name_the_axes(model, dims, axis):
    assert marco.sample(model, dims=dims, draws=50).posterior["level"].dims[2:] == (axis,)


def wide_normal(**more):
    return marco.Model(
        log_marginal=lambda y: jax.scipy.stats.norm.logpdf(y["a"], 1, 100) - 3,
        sample_conditional=lambda key, y: y["a"] + jax.random.normal(key),
        init=lambda key: {"a": jax.random.normal(key)},
        **more,
    )


@pytest.mark.whole
@pytest.mark.parametrize(
    ("init", "starts"),
    [
        ({"a": 70.0}, [70, 70]),
        ([{"a": -70.0}, {"a": 70.0}], [-70, 70]),
        (lambda key: {"a": 70 + jax.random.uniform(key)}, [70, 70]),
    ],
)
def test_init_says_where_the_chains_start(init, starts):
    result = marco.sample(wide_normal(), kernel="mala", chains=2, warmup=0, draws=4, init=init)
    np.testing.assert_allclose(result.posterior["a"][:, 0], starts, atol=10)


@pytest.mark.whole
def test_a_surrogate_gives_delayed_acceptance_and_evidence_takes_ones_word(assert_mean):
    model = wide_normal(log_surrogate=lambda y: -0.5 * ((y["a"] - 30) / 120) ** 2)
    result = marco.sample(model, kernel="delayed", draws=2000)
    assert result.posterior.attrs["kernel"] == "delayed"
    assert {"evaluated", "n_steps"} <= set(result.sample_stats)
    assert_mean(result.posterior["a"], 1, precision=4)
    found = marco.evidence(model, result, normalized=True)
    assert abs(found.log_evidence + 3) < 7 * found.mcse + 1e-4 < 0.3


@pytest.mark.parametrize(
    "route", ["quadrature", pytest.param("transport", marks=pytest.mark.whole)]
)
def test_counts_take_a_route_that_is_exact(route, assert_mean):
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(5), range(5))))
    root = root if route == "transport" else np.eye(5)

    def counts():
        sd = numpyro.sample("sd", dist.LogNormal(-0.5, 0.3))
        if route == "transport":
            effect = numpyro.sample("effect", dist.MultivariateNormal(0, scale_tril=sd * root))
        else:
            effect = numpyro.sample("effect", dist.Normal(0, sd).expand([5]))
        numpyro.sample("counts", dist.Poisson(jnp.exp(effect)), obs=COUNTS)

    # The answer by weighting draws from the prior.
    rng = np.random.default_rng(0)
    sd = rng.lognormal(-0.5, 0.3, 300_000)
    effect = sd[:, None] * rng.normal(size=(len(sd), 5)) @ root.T
    log_weights = stats.poisson.logpmf(COUNTS, np.exp(effect)).sum(axis=1)
    weights = np.exp(log_weights - logsumexp(log_weights))

    model = marco.from_numpyro(counts)
    result = marco.sample(model, seed=0)
    assert_mean(result.posterior["sd"], weights @ sd, precision=0.02)
    assert_mean(result.posterior["effect"], weights @ effect, precision=0.05)
    attrs = result.posterior.attrs
    assert attrs["route"] == route and route in str(model)
    assert attrs.keys() >= ATTRS | {"nodes" if route == "quadrature" else "solver"}
    if route == "transport":
        assert {"acceptance_rate", "x_acceptance_rate", "n_steps"} <= set(result.sample_stats)


@pytest.mark.whole
def test_a_long_series_takes_the_sparse_solver():
    data = np.cumsum(np.random.default_rng(0).normal(0, 0.1, 2500))

    def walk():
        step = numpyro.sample("step", dist.HalfNormal(1))
        level = numpyro.sample("level", dist.GaussianRandomWalk(step, len(data)))
        numpyro.sample("data", dist.Normal(level, 0.01), obs=data)

    model = marco.from_numpyro(walk)
    posterior = marco.sample(model, chains=2, draws=200).posterior
    assert "with the sparse solver" in str(model)
    assert (posterior.attrs["route"], posterior.attrs["solver"]) == ("gaussian", "sparse")
    assert float(posterior["step"].mean()) == pytest.approx(0.1, rel=0.1)
    np.testing.assert_allclose(posterior["level"].mean(("chain", "draw")), data, atol=0.02)
