"""NumPyro models, held against NumPyro's own log density."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam, TransformReparam
from scipy import stats
from support.oracle import assert_marginal_is_exact, numpyro_density, some_y

import marco
from marco.core._refusal import Refusal
from marco.frontends._links import Links
from marco.frontends.numpyro._from_numpyro import trace_model
from marco.routes._choice import RECOGNISED, first_plan, prove_rowwise
from marco.runtime._runtime import working

pytestmark = pytest.mark.usefixtures("quick_compilation")

RNG = np.random.default_rng(0)
GROUP = np.array([0, 0, 0, 1, 2, 2, 2, 2])
TIME, DATA = RNG.normal(size=(2, 8))
SEEN = np.arange(8) % 3 > 0
GAPPY = np.where(SEEN, DATA, np.nan)
RING = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)


def correlated_slopes():
    beta = sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
    scales = sample("scales", dist.HalfNormal().expand([2]))
    root = scales[:, None] * sample("correlation", dist.LKJCholesky(2))
    with plate("group", 3):
        b = sample("b", dist.MultivariateNormal(beta, scale_tril=root))
    noise = sample("noise", dist.Exponential())
    sample("obs", dist.Normal(b[GROUP, 0] + b[GROUP, 1] * TIME, noise), obs=DATA)


@handlers.reparam(config={"a": LocScaleReparam(0), "b": TransformReparam()})
def reparameterised():
    mu, tau = sample("mu", dist.Normal()), sample("tau", dist.LogNormal())
    shifted = dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(mu, tau))
    with plate("group", 3):
        a, b, c = sample("a", dist.Normal(mu, tau)), sample("b", shifted), sample("c", shifted)
    sample("obs", dist.LogNormal((a + b - c)[GROUP], tau).to_event(1), obs=np.exp(DATA))


def masked_and_scaled():
    x, noise = sample("x", dist.Normal().expand([3])), sample("noise", dist.HalfNormal())
    with plate("row", 8), handlers.mask(mask=SEEN), handlers.scale(scale=1 + TIME**2):
        sample("first", dist.Normal(x[GROUP], noise), obs=GAPPY)
    with handlers.scale(scale=noise):
        sample("second", dist.Normal(x[GROUP] * TIME, 2.0).mask(SEEN), obs=GAPPY)
    numpyro.factor("tie", -0.5 * (x.sum() / noise) ** 2)


def constrained_y():
    shares = sample("shares", dist.Dirichlet(np.ones(3)))
    top = sample("top", dist.Gamma(2.0))
    with plate("two", 2):
        below = sample("below", dist.Uniform(0, top))
    x = sample("x", dist.Normal(below[0], shares))
    child = sample("child", dist.Normal(x[0], 1.0))
    sample("counts", dist.Poisson(jnp.exp(child)), obs=3)
    sample("obs", dist.Normal(x[GROUP], below[1]), obs=DATA)


def gaussian_families():
    s = sample("s", dist.HalfNormal())
    walk = sample("walk", dist.GaussianRandomWalk(s, 4))
    car = sample("car", dist.CAR(walk, 0.5, s, RING))
    low = sample("low", dist.LowRankMultivariateNormal(car, s * RING[:, :1], np.ones(4)))
    sample(
        "first", dist.MultivariateNormal(low, precision_matrix=3 * np.eye(4) + RING), obs=DATA[:4]
    )
    sample(
        "second", dist.MatrixNormal(low.reshape(2, 2), s * np.eye(2), np.tri(2)), obs=RING[:2, :2]
    )


def state_space():
    phi = sample("phi", dist.Uniform(-1, 1))

    def step(previous, seen):
        state = sample("state", dist.Normal(phi * previous, sample("jolt", dist.LogNormal())))
        sample("obs", dist.Normal(state, 0.5), obs=seen)
        return state, None

    scan(step, sample("first", dist.Normal()), DATA[:5])


def no_y():
    beta = sample("beta", dist.Normal(0, 3).expand([2]))
    sample("obs", dist.Normal(beta[0] + beta[1] * TIME, 0.5), obs=DATA)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x_shapes"),
    [
        (correlated_slopes, {"beta": (2,), "b": (3, 2)}),
        (reparameterised, {"mu": (), "a_decentered": (3,), "b_base": (3,), "c": (3,)}),
        (masked_and_scaled, {"x": (3,)}),
        (constrained_y, {"x": (3,)}),
        (gaussian_families, {"walk": (4,), "car": (4,), "low": (4,)}),
        (state_space, {"first": (), "state": (5,)}),
        (no_y, {"beta": (2,)}),
    ],
)
def test_the_marginal_integrates_numpyros_density(model, x_shapes):
    derived = marco.from_numpyro(model, marginalize=list(x_shapes))
    x_like = {name: np.zeros(shape) for name, shape in x_shapes.items()}
    assert_marginal_is_exact(derived, numpyro_density(model), x_like, some_y(derived))


def test_obs_mask_integrates_the_missing_data_out():
    def model(data, *, seen):
        mu, noise = sample("mu", dist.Normal()), sample("noise", dist.LogNormal())
        with plate("row", 8):
            sample("obs", dist.Normal(mu, noise), obs=data, obs_mask=seen)

    derived = marco.from_numpyro(model, GAPPY, seen=SEEN, marginalize="mu")
    exact = stats.multivariate_normal(cov=1 + np.exp(0.6) * np.eye(SEEN.sum())).logpdf(DATA[SEEN])
    found = float(derived.log_marginal({"noise": 0.3}))
    assert found == pytest.approx(exact + stats.norm.logpdf(0.3), abs=1e-10)


def schools(prior=dist.Normal, likelihood=dist.Normal, data=DATA, extra=lambda theta: None):
    tau = sample("tau", dist.HalfNormal())
    with plate("school", 8):
        theta = sample("theta", prior(0.0, tau))
        sample("score", likelihood(theta, 1.0), obs=data)
    numpyro.deterministic("best", theta.max())
    extra(theta)


def student(loc, scale):
    return dist.StudentT(1e9, loc, scale)


def subsampled(theta):
    with plate("batch", 100, subsample_size=10):
        pass


@pytest.mark.parametrize(
    ("change", "site"),
    [
        ({"prior": student}, "site 'theta' (StudentT)"),
        ({"prior": dist.Laplace}, "site 'theta' (Laplace)"),
        ({"likelihood": student}, "site 'score' (StudentT)"),
        ({"likelihood": lambda m, s: dist.Normal(m, jnp.exp(m))}, "site 'score' (Normal)"),
        ({"likelihood": lambda m, s: dist.TruncatedNormal(m, s, low=-99)}, "site 'score'"),
        ({"extra": lambda t: sample("y", dist.Uniform(t[0] - 1, t[0] + 1))}, "site 'y'"),
        ({"extra": lambda t: numpyro.factor("f", -1e-12 * t[0] ** 4)}, "site 'f'"),
        ({"prior": dist.LogNormal}, "site 'theta' (LogNormal)"),
    ],
)
def test_what_is_only_nearly_gaussian_is_not_taken_for_that(change, site):
    with working():
        traced = trace_model(schools, (), change, None)
        structure = Links(traced, ["theta"]).structure(["theta"])
        assert isinstance(first_plan(structure, RECOGNISED), Refusal)
        assert any(label.startswith(site) for label in prove_rowwise(structure).split.linked)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": lambda m, s: dist.Poisson(s)}, r"'theta' \(Poisson\) is discrete"),
        ({"extra": lambda t: sample("k", dist.Bernoulli(0.5))}, "'k'.* is discrete.*sum it out"),
        ({"extra": subsampled}, "'batch' subsamples"),
        pytest.param(
            {"data": GAPPY},
            "not finite.*site 'score'.*mask",
            marks=pytest.mark.filterwarnings("ignore:Out-of-support"),
        ),
    ],
)
def test_a_bad_model_is_refused_by_site(change, message):
    with pytest.raises(ValueError, match=message):
        marco.from_numpyro(schools, **change, marginalize=["theta"])


@pytest.mark.parametrize(
    ("names", "error", "message"),
    [
        (["thetta"], ValueError, "Did you mean 'theta'.*are 'tau' and 'theta'"),
        (["score"], ValueError, "'score' is observed.*'tau' and 'theta'"),
        (["best"], ValueError, "'best' is deterministic.*made from"),
        ([], ValueError, "empty.*'tau' and 'theta'"),
        (3, TypeError, "list of site names"),
    ],
)
def test_a_bad_list_of_sites_is_refused(names, error, message):
    with pytest.raises(error, match=message):
        marco.from_numpyro(schools, marginalize=names)


def test_the_neighbour_of_those_refusals_works_inside_a_32_bit_jit():
    model = marco.from_numpyro(schools, marginalize=["theta"])

    def exact(log_tau):
        tau = jnp.exp(log_tau)
        likelihood = dist.Normal(0, jnp.sqrt(1 + tau**2)).log_prob(DATA).sum()
        return likelihood + dist.HalfNormal().log_prob(tau) + log_tau

    @jax.jit
    def both(log_tau):
        derived = jax.value_and_grad(lambda v: model.log_marginal({"tau": v}))
        theta = model.sample_conditional(jax.random.key(0), {"tau": log_tau})["theta"]
        return derived(log_tau), jax.value_and_grad(exact)(log_tau), theta

    with jax.enable_x64(False):
        found, expected, theta = jax.vmap(both)(jnp.array([-9.0, 0.5]))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert theta.dtype == np.float32
    assert np.abs(theta[0]).max() < 1e-3 < np.abs(theta[1]).max()


@pytest.mark.slow
def test_a_missing_numpyro_is_named_and_not_needed_for_import():
    code = "import sys; sys.modules['numpyro'] = None; import marco\n"
    code += "marco.from_numpyro(print, marginalize=['x'])"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "marco-mcmc[numpyro]" in run.stderr.splitlines()[-1]


def test_numpy_data_is_shared_with_the_users_32_bit_traces():
    group, data = GROUP.copy(), 1e3 + DATA

    def model():
        x = sample("x", dist.Normal(1e3, 1.0).expand([3]))
        sample("obs", dist.Normal(x[group], sample("noise", dist.LogNormal())), obs=data)

    def users_own(x):
        return numpyro_density(model)({"x": x}, {"noise": 0.0})

    covariance = np.eye(8) + (group[:, None] == group)
    exact = stats.multivariate_normal(cov=covariance).logpdf(data - 1e3) + stats.norm.logpdf(0)
    with jax.enable_x64(False):
        compiled = jax.jit(users_own)
        before = compiled(jnp.full(3, 1e3))
        derived = marco.from_numpyro(model, marginalize=["x"])
        assert float(derived.log_marginal({"noise": 0.0})) == pytest.approx(exact, abs=1e-10)
        assert jax.jit(lambda x: users_own(x))(jnp.full(3, 1e3)) == before
