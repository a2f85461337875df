"""Gaussian processes on the side of the data, against dense algebra in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

import marco
from marco.routes._derivation import Derivation
from marco.runtime._runtime import working
from marco.runtime._traces import trace_wide
from marco.solvers import _covariance

pytestmark = pytest.mark.usefixtures("quick_compilation")

SIZE, Y = 33, np.array([0.3, -0.2, -0.9])
RNG = np.random.default_rng(0)
GRID, DATA = np.sort(RNG.uniform(0, 10, SIZE)), RNG.normal(size=50)
SEEN, BLUR = RNG.integers(SIZE, size=50), RNG.normal(size=(20, SIZE)) / 5


def shape(y, xp=jnp):
    return xp.exp(-xp.abs(GRID[:, None] - GRID) / xp.exp(y[1])) + 1e-6 * np.eye(SIZE)


def fit(mean, y):
    return dist.Normal(mean, jnp.exp(y[2])).log_prob(DATA[: len(mean)]).sum()


def centred(x, y):
    return dist.MultivariateNormal(0.0, jnp.exp(y[0]) * shape(y)).log_prob(x).sum() + fit(x, y)


def with_a_mean_and_repeats(x, y):
    f, line = x[2:], x[0] + x[1] * GRID + y[1]
    prior = dist.MultivariateNormal(line, scale_tril=jnp.exp(y[0]) * jnp.linalg.cholesky(shape(y)))
    return prior.log_prob(f) - x[1] ** 2 + x[0] * x[1] / 9 + fit(y[0] * f[SEEN] + x[1], y)


def non_centred_and_blurred(x, y):
    f = x[:SIZE] @ jnp.linalg.cholesky(shape(y)).T
    return dist.Normal(0, jnp.exp(y[0])).log_prob(x[:SIZE]).sum() + fit(BLUR @ f + x[SIZE], y)


def two_processes(x, y):
    second = (jnp.linalg.cholesky(shape(2 * y)) + 0.01 * y[0]) @ x[SIZE:]
    prior = dist.MultivariateNormal(0.0, shape(y)).log_prob(x[:SIZE]) - x[SIZE:] @ x[SIZE:] / 2
    return prior + fit(x[:SIZE] + GRID * second / 5, y)


def with_unequal_scales(x, y):
    return -jnp.sum(GRID * x**2) + fit(jnp.linalg.cholesky(shape(y)) @ x, y)


def with_data_on_the_innovations(x, y):
    return -x @ x + fit(jnp.linalg.cholesky(shape(y)) @ x + x, y)


@pytest.mark.parametrize(
    ("log_joint", "size", "on_the_data"),
    [
        (with_a_mean_and_repeats, SIZE + 2, True),
        (two_processes, 2 * SIZE, True),
        pytest.param(centred, SIZE, True, marks=pytest.mark.whole),
        pytest.param(non_centred_and_blurred, SIZE + 1, True, marks=pytest.mark.whole),
        (with_unequal_scales, SIZE, False),
        pytest.param(with_data_on_the_innovations, SIZE, False, marks=pytest.mark.whole),
    ],
)
def test_the_marginal_and_the_draws_are_exact(log_joint, size, on_the_data):
    with working():
        zeros, trace = np.zeros(size), trace_wide(log_joint, np.zeros(size), Y)[0]
        derivation = Derivation(trace, {"x": (size,)}, ["the density"], perturbs=True)
        assert ("side of its" in derivation.solver.structure) == on_the_data
        normals = derivation.solver.live.size

        @jax.jit
        def both(y):
            factor = derivation.solver.factorise(y)
            ours = (
                derivation.log_integral(factor),
                jax.vmap(factor.draw)(jnp.eye(normals + 1, normals, -1)),
            )
            return ours, jax.value_and_grad(log_joint)(zeros, y), jax.hessian(log_joint)(zeros, y)

        (value, draws), (level, slope), hessian = jax.device_get(both(Y))
    covariance = np.linalg.inv(-hessian)
    volume = np.linalg.slogdet(2 * np.pi * covariance)[1]
    assert value == pytest.approx(level + (slope @ covariance @ slope + volume) / 2, abs=1e-8)
    np.testing.assert_allclose(draws[0], covariance @ slope, atol=1e-8)
    # A draw is affine in its noise, so unit vectors give its covariance exactly.
    np.testing.assert_allclose(
        (draws[1:] - draws[0]).T @ (draws[1:] - draws[0]), covariance, atol=1e-8
    )


def program():
    y = sample("y", dist.Normal().expand([3]))
    f = sample("f", dist.MultivariateNormal(0.0, jnp.exp(y[0]) * shape(y)))
    sample("data", dist.Normal(f, jnp.exp(y[2])), obs=DATA[:SIZE])


def in_pymc(reparameterize):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        y = pm.Normal("y", shape=3)
        kernel = pm.gp.cov.Matern12(1, pm.math.exp(y[1])) + pm.gp.cov.WhiteNoise(1e-3)
        process = pm.gp.Latent(cov_func=pm.math.exp(y[0]) * kernel)
        f = process.prior("f", GRID[:, None], reparameterize=reparameterize, jitter=0)
        pm.Normal("data", f, pm.math.exp(y[2]), observed=DATA[:SIZE])
    return marco.from_pymc(model)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: marco.from_numpyro(program),
        lambda: in_pymc(True),
        pytest.param(lambda: in_pymc(False), marks=pytest.mark.whole),
    ],
    ids=["NumPyro", "PyMC", "PyMC, centred"],
)
def test_a_process_as_users_write_it_takes_no_product_of_matrices(build):
    model, total = build(), np.exp(Y[0]) * shape(Y, np) + np.exp(2 * Y[2]) * np.eye(SIZE)
    exact = stats.multivariate_normal(cov=total).logpdf(DATA[:SIZE]) + stats.norm.logpdf(Y).sum()
    assert "on the side of its 33 data" in str(model)
    assert float(model.log_marginal({"y": Y})) == pytest.approx(exact, abs=1e-4)
    with working():
        text = jax.jit(model.log_marginal).lower({"y": Y}).as_text()
    square = "tensor<33x33xf64>"
    assert not any("dot_general" in line and line.count(square) == 3 for line in text.split("\n"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:R-hat is 1.0")
def test_draws_from_the_chains_own_factorisations_are_conditional_ones(monkeypatch):
    monkeypatch.setattr(_covariance, "_WORTH_REUSING", 0)
    result = marco.sample(marco.from_numpyro(program), chains=2, draws=300, progress=False)
    white = []
    for y, f in zip(*(result.posterior[n].values.reshape(600, -1) for n in "yf"), strict=True):
        precision = np.linalg.inv(np.exp(y[0]) * shape(y, np)) + np.exp(-2 * y[2]) * np.eye(SIZE)
        mean = np.linalg.solve(precision, np.exp(-2 * y[2]) * DATA[:SIZE])
        white.append((f - mean) @ np.linalg.cholesky(precision))
    assert abs(np.mean(white)) < 4 / np.sqrt(np.size(white))
    assert abs(np.var(white) - 1) < 4 * np.sqrt(2 / np.size(white))


def test_a_flat_direction_beside_a_process_is_named():
    def log_joint(x, y):
        return centred(x["f"], y) - fit(x["f"], y) + fit(x["f"] + x["a"] + x["b"], y)

    x_like = {"f": np.zeros(SIZE), "a": 0.0, "b": 0.0}
    with pytest.raises(ValueError, match=r"improper.*'a', 'b'|improper.*'b', 'a'"):
        marco.from_joint(log_joint, x_like, lambda key: jax.random.normal(key, (3,)))
