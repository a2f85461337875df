"""`from_numpyro` and `from_joint`, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import marco

pytestmark = pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning")

SD = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
DATA = np.array([1.2, -0.4, 2.5, 0.3])
EYE = np.eye(4)


def log_marginal(model, y):
    with jax.enable_x64(True):
        return float(model.log_marginal(y))


def eight_schools(sd, effect, *, width):
    mu = numpyro.sample("mu", dist.Normal(0, width))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    numpyro.deterministic("variance", tau**2)
    with numpyro.plate("school", 8):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.deterministic("lead", theta - mu)
        numpyro.sample("effect", dist.Normal(theta, sd), obs=effect)


def exact_schools(log_tau):
    """The density of log τ with the data, and the mean of θ given both."""
    prior = 25 + np.exp(2 * log_tau) * np.eye(8)
    total = prior + np.diag(SD**2)
    density = stats.halfcauchy.logpdf(np.exp(log_tau), scale=5) + log_tau
    density += stats.multivariate_normal(cov=total).logpdf(EFFECT)
    return density, prior @ np.linalg.solve(total, EFFECT)


@pytest.fixture(scope="module")
def schools():
    return marco.from_numpyro(eight_schools, SD, EFFECT, marginalize=["mu", "theta"], width=5)


def test_the_marginal_takes_unconstrained_sites_with_their_jacobian(schools):
    assert isinstance(schools, marco.Model)
    assert log_marginal(schools, {"tau": 0.7}) == pytest.approx(exact_schools(0.7)[0], abs=1e-7)


def test_every_site_comes_back_by_name_on_its_own_scale(schools, assert_mean):
    posterior = marco.sample(schools, seed=0).posterior
    assert posterior["mu"].dims == posterior["tau"].dims == ("chain", "draw")
    assert posterior["theta"].dims == ("chain", "draw", "theta_dim_0")
    assert posterior["lead"].dims == ("chain", "draw", "lead_dim_0")
    mu, tau, theta = (np.asarray(posterior[name]) for name in ("mu", "tau", "theta"))
    np.testing.assert_allclose(posterior["variance"], tau**2)
    np.testing.assert_allclose(posterior["lead"], theta - mu[..., None], atol=1e-9)

    grid = np.linspace(-12, 6, 200)
    densities, means = zip(*map(exact_schools, grid), strict=True)
    weights = np.exp(densities) / np.exp(densities).sum()
    assert_mean(tau, weights @ np.exp(grid), precision=0.3)
    assert_mean(theta, weights @ np.array(means), precision=0.3)


@pytest.mark.whole
def test_y_alone_keeps_the_sites_that_do_not_depend_on_x(schools):
    names = set(marco.sample(schools, kernel="rwm", conditional=False).posterior.data_vars)
    assert names >= {"tau", "variance"}
    assert not names & {"mu", "theta", "lead"}


def log_joint(x, log_scale):
    prior = norm.logpdf(log_scale) + norm.logpdf(x, 0, jnp.exp(log_scale)).sum()
    return prior + norm.logpdf(DATA, x, 1).sum()


def exact_joint(log_scale):
    sd = np.sqrt(1 + np.exp(2 * log_scale))
    return stats.norm.logpdf(log_scale) + stats.norm.logpdf(DATA, 0, sd).sum()


@pytest.fixture(scope="module")
def shrinkage():
    return marco.from_joint(log_joint, x_like=np.zeros(4), init=jax.random.normal)


def test_from_joint_keeps_every_constant(shrinkage):
    assert log_marginal(shrinkage, 0.3) == pytest.approx(exact_joint(0.3), abs=1e-7)


@pytest.mark.whole
@pytest.mark.parametrize("method", ["marco", "oneblock", "joint"])
def test_every_method_samples_a_derived_model(shrinkage, method, assert_mean):
    kernel = "nuts" if method == "joint" else "rwm"
    posterior = marco.sample(shrinkage, method=method, kernel=kernel, draws=3000).posterior
    assert posterior["x"].dims == ("chain", "draw", "x_dim_0")
    grid = np.linspace(-6, 5, 200)
    weights = np.exp([exact_joint(point) for point in grid])
    weights /= weights.sum()
    assert_mean(posterior["y"], weights @ grid, precision=0.1)
    assert_mean(posterior["x"], weights @ (1 / (1 + np.exp(-2 * grid))) * DATA, precision=0.1)


# Each program below has a scale τ in y. It stands with the sites of its x, and with the density of
# the data given τ.
PROGRAMS = {}
STEPS = np.minimum.outer(np.arange(1.0, 5), np.arange(1.0, 5))
PATH = np.eye(4, k=1) + np.eye(4, k=-1)
FACTOR = np.array([[1.0], [0.5], [-1.0], [2.0]])
SEEN = np.array([True, False, True, True])
GROUP = np.array([0, 1, 1, 0])


def marginally(covariance, sites=("a",), mean=0.0, noise=1.0, seen=slice(None), extra=0.0):
    """The data are normal, with τ² `covariance` + `noise`, and `extra` adds to their density."""

    def exact(tau):
        total = (tau**2 * covariance + noise * EYE)[seen][:, seen]
        return stats.multivariate_normal(cov=total).logpdf((DATA - mean)[seen]) + extra

    def register(program):
        PROGRAMS[program.__name__] = program, list(sites), exact
        return program

    return register


def observe(mean):
    numpyro.sample("data", dist.Normal(mean, 1), obs=DATA)


def effects(tau):
    return numpyro.sample("a", dist.Normal(0, tau).expand([4]))


@marginally(STEPS)
def multivariate_normal(tau):
    observe(numpyro.sample("a", dist.MultivariateNormal(np.zeros(4), tau**2 * STEPS)))


@marginally(FACTOR @ FACTOR.T + EYE)
def low_rank(tau):
    prior = dist.LowRankMultivariateNormal(np.zeros(4), tau * FACTOR, tau**2 * np.ones(4))
    observe(numpyro.sample("a", prior))


@marginally(np.kron(STEPS[:2, :2], np.eye(2)))
def matrix_normal(tau):
    prior = dist.MatrixNormal(np.zeros((2, 2)), tau * np.tri(2), np.eye(2))
    observe(numpyro.sample("a", prior).ravel())


@marginally(STEPS)
def random_walk(tau):
    observe(numpyro.sample("a", dist.GaussianRandomWalk(tau, 4)))


@marginally(np.linalg.inv(np.diag(PATH.sum(axis=1)) - 0.5 * PATH))
def conditional_autoregression(tau):
    observe(numpyro.sample("a", dist.CAR(np.zeros(4), 0.5, tau**-2, PATH)))


@marginally(EYE, mean=1.0)
def affine_transform(tau):
    shift = dist.transforms.AffineTransform(1.0, tau)
    observe(numpyro.sample("a", dist.TransformedDistribution(dist.Normal().expand([4]), shift)))


@marginally(EYE)
def flat_prior_and_factor(tau):
    a = numpyro.sample("a", dist.ImproperUniform(dist.constraints.real, (), (4,)))
    numpyro.factor("prior", norm.logpdf(a, 0, tau).sum())
    observe(a)


@marginally(STEPS)
def non_centred(tau):
    observe(tau * jnp.cumsum(effects(1.0)))


@marginally(EYE, sites=["a_decentered"])
def reparametrised(tau):
    with numpyro.handlers.reparam(config={"a": LocScaleReparam(0)}):
        observe(effects(tau))


@marginally(STEPS)
def scanned(tau):
    def step(last, _):
        a = numpyro.sample("a", dist.Normal(last, tau))
        return a, a

    observe(scan(step, 0.0, None, length=4)[1])


@marginally(np.equal.outer(GROUP, GROUP) + FACTOR @ FACTOR.T, sites=["a", "slope"])
def groups_and_a_fixed_effect(tau):
    slope = numpyro.sample("slope", dist.Normal(0, tau))
    with numpyro.plate("group", GROUP.max() + 1):
        a = numpyro.sample("a", dist.Normal(0, tau))
    observe(a[GROUP] + slope * FACTOR[:, 0])


@marginally(EYE, extra=-DATA.sum())
def log_normal(tau):
    numpyro.sample("data", dist.LogNormal(effects(tau), 1), obs=np.exp(DATA))


@marginally(EYE, noise=0.5, extra=-2 * np.log(4 * np.pi))
def scaled(tau):
    a = effects(tau)
    with numpyro.handlers.scale(scale=2.0):
        observe(a)


@marginally(EYE, seen=SEEN)
def masked(tau):
    numpyro.sample(
        "data", dist.Normal(effects(tau), 1).mask(SEEN), obs=np.where(SEEN, DATA, np.nan)
    )


@marginally(EYE, seen=SEEN)
def imputed(tau):
    numpyro.sample("data", dist.Normal(effects(tau), 1), obs=DATA, obs_mask=SEEN)


@marginally(EYE, mean=0.5, extra=stats.poisson.logpmf(3, np.exp(0.3)))
def a_parameter_and_a_count_in_y(tau):
    numpyro.sample("count", dist.Poisson(tau), obs=3)
    observe(effects(tau) + numpyro.param("offset", 0.5))


def derive(program, sites):
    def model():
        program(numpyro.sample("tau", dist.LogNormal(0, 1)))

    return marco.from_numpyro(model, marginalize=sites)


@pytest.mark.whole
@pytest.mark.parametrize("name", PROGRAMS)
def test_what_a_numpyro_model_may_hold(name):
    program, sites, exact = PROGRAMS[name]
    expected = stats.norm.logpdf(0.3) + exact(np.exp(0.3))
    assert log_marginal(derive(program, sites), {"tau": 0.3}) == pytest.approx(expected, abs=1e-6)


@pytest.mark.whole
def test_imputed_values_stand_under_the_sites_own_name(assert_mean):
    posterior = marco.sample(derive(imputed, ["a"]), kernel="rwm").posterior
    data, a = np.asarray(posterior["data"]), np.asarray(posterior["a"])
    assert np.allclose(data[..., SEEN], DATA[SEEN])
    assert_mean((data - a)[..., 1] ** 2, 1, precision=0.05)


SQUARES = {
    "product": lambda x, y: jnp.sum(x * x),
    "abs": lambda x, y: jnp.sum(jnp.abs(x) ** 2),
    "norm": lambda x, y: jnp.linalg.norm(x) ** 2,
    "form": lambda x, y: x @ STEPS @ x,
    "where": lambda x, y: jnp.sum(jnp.where(SEEN, x**2, 3 * x**2)),
    "cond": lambda x, y: jax.lax.cond(y > 0, lambda: 2 * x @ x, lambda: x @ x),
    "loop": lambda x, y: jax.lax.fori_loop(0, 3, lambda _, total: total + x @ x, 0.0),
    "solve": lambda x, y: jnp.sum(jnp.linalg.solve(STEPS, x) ** 2),
    "convolution": lambda x, y: jnp.sum(jnp.convolve(x, np.array([1.0, 0.5])) ** 2),
    "fft": lambda x, y: jnp.sum(jnp.abs(jnp.fft.fft(x)) ** 2),
}


@pytest.mark.whole
@pytest.mark.parametrize("name", SQUARES)
def test_what_a_density_may_hold(name):
    def density(x, y):
        return x["field"] @ DATA - 0.5 * (y["scale"] ** 2 + SQUARES[name](x["field"], y["scale"]))

    def init(key):
        return {"scale": jax.random.normal(key)}

    model = marco.from_joint(density, {"field": np.zeros(4)}, init)
    with jax.enable_x64(True):
        precision = np.asarray(jax.hessian(SQUARES[name])(DATA, 0.3)) / 2
    expected = DATA @ np.linalg.solve(precision, DATA) - 0.3**2
    expected -= np.linalg.slogdet(precision / (2 * np.pi))[1]
    assert log_marginal(model, {"scale": 0.3}) == pytest.approx(expected / 2, abs=1e-6)
