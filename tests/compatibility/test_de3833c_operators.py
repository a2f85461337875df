"""`from_operator`, against dense algebra and a grid."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator
from scipy.special import logsumexp

import marco

pytestmark = pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning")

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(14, 6))
DATA = MATRIX @ RNG.normal(size=6) + 0.5 * RNG.normal(size=14)
WEIGHTS = RNG.uniform(0.5, 2, 14)
ATTRS = {
    "spectral": {"solver", "rank", "adjoint_mismatch"},
    "iterative": {"preconditioner", "solves", "warmup_steps", "adjoint_mismatch"},
}


def given(noise, prior, matrix=MATRIX, rows=slice(None)):
    """The log density of the data, and the mean of x, under x ~ N(0, I / prior)."""
    matrix, data = matrix[rows], DATA[rows]
    covariance = matrix @ matrix.T / prior + np.diag(1 / (noise * WEIGHTS[rows]))
    solved = np.linalg.solve(covariance, data)
    density = -(np.linalg.slogdet(2 * np.pi * covariance)[1] + data @ solved) / 2
    return density, solved @ matrix / prior


@pytest.mark.parametrize("route", ["spectral", pytest.param("iterative", marks=pytest.mark.whole)])
def test_both_precisions_and_x_from_weighted_data_with_a_gap(route, assert_mean):
    logs, step = np.linspace(-4, 4, 41, retstep=True)
    grid = np.exp(list(itertools.product(logs, logs)))
    density, means = map(np.array, zip(*(given(*y, rows=slice(13)) for y in grid), strict=True))
    density += (stats.gamma.logpdf(grid, [3, 4], scale=[1, 1 / 2]) + np.log(grid)).sum(axis=1)
    weights = np.exp(density - logsumexp(density))

    data = np.append(DATA[:13], np.nan)
    model = marco.from_operator(MATRIX, data, None, "identity", (3, 1), (4, 2), route, WEIGHTS)
    result = marco.sample(model, seed=0)
    posterior = result.posterior
    assert_mean(posterior["noise_precision"], weights @ grid[:, 0], precision=0.1)
    assert_mean(posterior["prior_precision"], weights @ grid[:, 1], precision=0.1)
    assert_mean(posterior["x"], weights @ means, precision=0.02)
    assert posterior.attrs["route"] == route and route in str(model)
    assert posterior.attrs.keys() >= ATTRS[route]
    assert posterior.attrs["adjoint_mismatch"] < 1e-5
    if route == "iterative":
        assert {"solve_error", "solve_steps"} <= set(result.sample_stats)
    else:
        assert (posterior.attrs["solver"], posterior.attrs["rank"]) == ("whole", 6)
        found = marco.evidence(model, result)
        assert abs(found.log_evidence - logsumexp(density) - 2 * np.log(step)) < 7 * found.mcse


def differences(count):
    return np.diff(np.eye(count), axis=0)


STEPS = np.vstack([np.kron(differences(2), np.eye(3)), np.kron(np.eye(2), differences(3))])
LAPLACIAN = STEPS.T @ STEPS


@pytest.mark.whole
@pytest.mark.parametrize(
    ("forward", "options"),
    [
        (sparse.csr_array(MATRIX), {}),
        (aslinearoperator(MATRIX), {"prior": sparse.csr_array(LAPLACIAN), "progress": False}),
        (MATRIX, {"prior": sparse.csr_array(LAPLACIAN), "null_space": np.ones((6, 1))}),
        (lambda x: jnp.dot(MATRIX, x.ravel()), {"prior": "laplacian"}),
    ],
)
def test_each_kind_of_operator_under_the_laplacian_of_an_image(forward, options, assert_mean):
    fixed = {"noise_precision": 4.0, "prior_precision": 9.0}
    model = marco.from_operator(forward, DATA, shape=(2, 3), **fixed, **options)
    posterior = marco.sample(model, seed=0).posterior
    assert not fixed.keys() & set(posterior.data_vars)
    covariance = np.linalg.inv(4 * MATRIX.T @ MATRIX + 9 * LAPLACIAN)
    mean = (covariance @ (4 * DATA @ MATRIX)).reshape(2, 3)
    assert_mean(posterior["x"], mean, precision=0.02)
    assert_mean((posterior["x"] - mean) ** 2, np.diag(covariance).reshape(2, 3), precision=0.003)


@pytest.mark.whole
def test_the_default_priors_follow_the_datas_scale():
    plain, scaled = (
        marco.sample(marco.from_operator(MATRIX, k * DATA)).posterior for k in (1, 1e3)
    )
    for name in ("noise_precision", "prior_precision"):
        assert np.median(scaled[name]) * 1e6 == pytest.approx(np.median(plain[name]), rel=0.2)


@pytest.mark.whole
@pytest.mark.parametrize(
    "forward", [lambda x, gain: gain * jnp.dot(MATRIX, x), lambda gain: gain * MATRIX]
)
def test_a_parameter_inside_the_operator(forward, assert_mean):
    gains = np.linspace(0.505, 1.995, 150)
    density = np.array([given(4, 1, gain * MATRIX)[0] for gain in gains])
    unknown = {"gain": stats.uniform(0.5, 1.5)}
    model = marco.from_operator(
        forward, DATA, 6, "identity", 4, 1, weights=WEIGHTS, parameters=unknown
    )
    posterior = marco.sample(model, seed=0, draws=500).posterior
    assert (posterior.attrs["route"], posterior.attrs["kernel"]) == ("iterative", "delayed")
    assert_mean(posterior["gain"], np.exp(density - logsumexp(density)) @ gains, precision=0.04)
