"""Hard but valid models keep their digits, and improper ones are refused."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats
from support.oracle import start_at_zero

import marco

pytestmark = pytest.mark.usefixtures("quick_compilation")

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(12), 1 + np.arange(12) % 4)
NOISE, OTHER = RNG.normal(size=(2, len(GROUP)))
YEAR = 2000.0 + np.arange(len(GROUP)) % 7
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def exact_log_integral(rows, targets, sds):
    """log of the integral over x of N(targets | rows x, sds), in rational arithmetic."""
    rational = np.vectorize(Fraction, otypes=[object])
    table = rational(np.column_stack([rows, targets])) / rational(sds)[:, None]
    gram, log_volume = table.T @ table, 0.0
    while len(gram) > 1:
        log_volume += np.log(2 * np.pi / float(gram[0, 0])) / 2
        gram = gram[1:, 1:] - np.outer(gram[1:, 0], gram[0, 1:]) / gram[0, 0]
    return log_volume - float(gram[0, 0]) / 2 - np.log(np.sqrt(2 * np.pi) * sds).sum()


def mixed(design, data):
    beta = sample("beta", FLAT.expand([design.shape[1]]))
    tau, noise = (jnp.exp(sample(name, FLAT)) for name in ("tau", "noise"))
    intercept = sample("intercept", dist.Normal(beta[0], tau).expand([12]))
    sample("obs", dist.Normal(intercept[GROUP] + design[:, 1:] @ beta[1:], noise), obs=data)


ONE = np.ones(len(GROUP))


@pytest.mark.parametrize(
    ("columns", "data", "scales"),
    [
        ([YEAR, YEAR**2], 1e6 + 3 * YEAR + NOISE, [(1, 1), (1e-6, 1), (1e6, 1e-2)]),
        ([OTHER, OTHER + 1e-8 * YEAR % 3e-8], NOISE, [(1, 1)]),
        ([1e12 * OTHER, 1e-12 * YEAR], 1e-10 * NOISE, [(1e-10, 1e-10), (1e-10, 1), (1e15, 1e15)]),
        ([*RNG.normal(1e6, 1, (9, len(GROUP)))], 1e6 + NOISE, [(1, 1), (1e-6, 1)]),
    ],
    ids=["years and offsets", "nearly collinear", "tiny and huge", "a wide border far from zero"],
)
def test_awkward_predictors_match_rational_arithmetic(columns, data, scales):
    design = np.column_stack([ONE, *columns])
    model = marco.from_numpyro(mixed, design, data, marginalize=["beta", "intercept"])
    prior = np.hstack([np.eye(12), -np.ones((12, 1)), np.zeros((12, len(columns)))])
    rows = np.vstack([prior, np.column_stack([np.eye(12)[GROUP], 0 * ONE, *columns])])
    for tau, noise in scales:
        sds = np.concatenate([np.full(12, float(tau)), noise * ONE])
        exact = exact_log_integral(rows, np.concatenate([np.zeros(12), data]), sds)
        found = float(model.log_marginal({"tau": np.log(tau), "noise": np.log(noise)}))
        assert found == pytest.approx(exact, rel=1e-9, abs=1e-6)


@pytest.mark.parametrize(("centred", "jitter"), [(True, 1e-6), (True, 1e-10), (False, 1e-10)])
def test_a_nearly_singular_gp_prior_on_float32_inputs(centred, jitter):
    with jax.enable_x64(False):
        t = jnp.asarray(np.linspace(0, 3, 40))
        data = jnp.asarray(np.sin(np.linspace(0, 6, 40)))

    def kernel(t, length, xp):
        return xp.exp(-0.5 * ((t[:, None] - t) / length) ** 2) + jitter * xp.eye(40)

    def model():
        covariance = kernel(t, sample("length", dist.LogNormal()), jnp)
        if centred:
            f = sample("f", dist.MultivariateNormal(0.0, covariance))
        else:
            f = jnp.linalg.cholesky(covariance) @ sample("f", dist.Normal().expand([40]))
        sample("obs", dist.Normal(f, 0.1), obs=data)

    derived = marco.from_numpyro(model, marginalize=["f"])
    for log_length in (-1.0, 0.5, 3.0):
        covariance = kernel(np.float64(t), np.exp(log_length), np) + 0.01 * np.eye(40)
        exact = stats.multivariate_normal(cov=covariance).logpdf(np.float64(data))
        found = float(derived.log_marginal({"length": log_length}))
        assert found == pytest.approx(exact + stats.norm.logpdf(log_length), rel=1e-9, abs=1e-7)


def test_float32_data_keeps_its_comparisons_and_its_loops():
    with jax.enable_x64(False):
        data = jnp.array([0.5, -999.9, 1.5])

    def log_joint(x, y):
        path = jax.lax.scan(lambda state, v: (state + v,) * 2, data[0], x)[1]
        return -jnp.sum(jnp.where(data == -999.9, 0, (data - path) ** 2) + x**2 + y**2) / 2

    found = float(marco.from_joint(log_joint, np.zeros(3), start_at_zero).log_marginal(0.0))
    exact = stats.multivariate_normal([0.5, 0.5], [[2, 1], [1, 4]]).logpdf([0.5, 1.5])
    assert found == pytest.approx(exact + 2.5 * np.log(2 * np.pi), abs=1e-12)


def test_an_explicit_inverse_that_rounding_ruins_far_out_is_not_refused():
    t = np.linspace(0, 3, 30)

    def log_joint(x, y):
        covariance = jnp.exp(2 * y[0] - 0.5 * (t[:, None] - t) ** 2 / jnp.exp(y[1]))
        covariance += 1e-8 * jnp.eye(30)
        prior = x @ jnp.linalg.inv(covariance) @ x + jnp.linalg.slogdet(covariance)[1]
        return -(prior + jnp.sum((x - np.sin(t)) ** 2) + y @ y) / 2

    model = marco.from_joint(log_joint, t, lambda key: np.zeros(2))
    covariance = np.exp(-0.5 * (t[:, None] - t) ** 2) + (1 + 1e-8) * np.eye(30)
    exact = stats.multivariate_normal(cov=covariance).logpdf(np.sin(t)) + 30 * np.log(2 * np.pi)
    assert float(model.log_marginal(np.zeros(2))) == pytest.approx(exact, abs=1e-4)


def test_exactly_collinear_predictors_with_flat_priors_are_refused():
    design = np.column_stack([ONE, YEAR, OTHER, 0.1 * YEAR - 0.3 * OTHER])
    with pytest.raises(ValueError, match=r"improper: .*combination of 'beta'"):
        marco.from_numpyro(mixed, design, NOISE, marginalize=["beta", "intercept"])


LAPLACIAN = 2 * np.eye(12) - np.roll(np.eye(12), 1, 0) - np.roll(np.eye(12), -1, 0)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda x, y: -jnp.sum(x[:-1] ** 2) + x[-1], r": nothing .* 'x' \(element \[11\]\)"),
        (lambda x, y: -jnp.exp(y) * jnp.sum(jnp.diff(x) ** 2), ": .*combination of 'x'"),
        (lambda x, y: -jnp.exp(y) * x @ LAPLACIAN @ x, ": .*combination of 'x'"),
        (lambda x, y: -x @ x + 3 * x[0] * x[1], ": .*without bound along 'x'"),
        (lambda x, y: -(5 + y) * x @ x, " at y = -.*without bound"),
        (lambda x, y: -jnp.where(y > 6, 0, 1) * x @ x, " at y = .*nothing"),
    ],
    ids=["unused", "increments", "intrinsic", "saddle", "negative for some y", "flat for some y"],
)
def test_an_improper_conditional_is_refused(term, message):
    with pytest.raises(ValueError, match=f"improper{message}"):
        marco.from_joint(lambda x, y: term(x, y) - y**2, np.zeros(12), start_at_zero)


@pytest.mark.parametrize(
    ("term", "precision"),
    [
        (
            lambda x, y: -(x @ LAPLACIAN @ x + 1e-9 * x[0] ** 2),
            LAPLACIAN + np.diag([1e-9] + 11 * [0]),
        ),
        (lambda x, y: -jnp.exp(200 * y) * x @ x, np.eye(12)),
    ],
    ids=["barely anchored", "underflows far out"],
)
def test_its_proper_neighbour_is_not(term, precision):
    model = marco.from_joint(lambda x, y: term(x, y) - y**2, np.zeros(12), start_at_zero)
    exact = -np.linalg.slogdet(precision / np.pi)[1] / 2
    assert float(model.log_marginal(0.0)) == pytest.approx(exact, abs=1e-4)


def test_the_draws_are_checked_again(monkeypatch):
    def log_joint(x, y):
        return -(60 - y) * x**2 - (y - 58) ** 2 / 2

    verify = marco.from_joint(log_joint, 0.0, start_at_zero).log_marginal.strategy.check
    verify(np.linspace(0, 1, 50)[:, None])
    with pytest.raises(ValueError, match=r"improper at y = 6\d.*without bound along 'x'"):
        verify(np.linspace(55, 59.9, 50)[:, None])

    # A wrong rule in the proof is caught by the model's own density.
    from marco.tracing.rules import _dispatch

    monkeypatch.setitem(_dispatch._ALGEBRAIC, "tanh", lambda rules, op, operand: operand)
    with pytest.raises(ValueError, match="differs from the model's own log density"):
        marco.from_joint(lambda x, y: -(jnp.tanh(x) ** 2) / 9 - y**2, 0.0, start_at_zero)
