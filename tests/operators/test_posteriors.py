"""Each route against quadrature on dense matrices."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats
from support.inverse import (
    LAWS,
    assert_matches,
    blur,
    conditional,
    laplacian,
    quadrature,
    quietly,
    simulated,
)

import marco
from marco.kernels._stages import second_stage
from marco.routes._polynomial import FittedPolynomial
from marco.routes.operators import _parametric

SHAPE = (3, 4)
TWO_ISLANDS = sparse.block_diag([0.3 * laplacian((5,)), laplacian((7,))]).toarray()
# name -> (rows, `prior`, Q, the precisions' laws)
CASES = {
    "laplacian": (30, "laplacian", laplacian(SHAPE), LAWS),
    "white, few data": (9, "identity", np.eye(12), LAWS),
    "proper": (20, sparse.csr_array(laplacian(SHAPE) + 0.2 * np.eye(12)), None, LAWS),
    "singular": (11, sparse.csc_matrix(TWO_ISLANDS), None, LAWS),
    "known noise": (20, "laplacian", laplacian(SHAPE), LAWS | {"noise_precision": 80.0}),
    "known prior": (20, "laplacian", laplacian(SHAPE), LAWS | {"prior_precision": 2.0}),
    "both known": (9, "laplacian", laplacian(SHAPE), dict(zip(LAWS, (80.0, 2.0), strict=True))),
}
LENGTHS = [1, pytest.param(10, marks=pytest.mark.whole)]


@pytest.mark.parametrize("longer", LENGTHS)
@pytest.mark.parametrize("route", ["spectral", "iterative"])
@pytest.mark.parametrize("case", CASES)
def test_posterior_is_exact_with_weights_and_missing_data(case, route, longer):
    rows, prior, precision, laws = CASES[case]
    matrix, data = simulated(rows, 12)
    data[2], weights = np.nan, np.linspace(0.5, 2, rows)
    model = marco.from_operator(matrix, data, SHAPE, prior, route=route, weights=weights, **laws)
    result = quietly(model, chains=32, draws=longer * 60)
    precision = prior.toarray() if precision is None else precision
    assert_matches(result, quadrature(matrix, data, precision, laws, weights)[0])
    assert result.posterior.attrs["route"] == route
    assert result.posterior["x"].shape[2:] == SHAPE


def test_spectral_route_takes_a_named_kernel_and_gives_the_evidence(quick_compilation):
    _, prior, _, laws = CASES["proper"]
    matrix, data = simulated(20, 12)
    weights = np.linspace(0.5, 2, 20)
    model = marco.from_operator(matrix, data, prior=prior, weights=weights, **laws)
    moments, expected = quadrature(matrix, data, prior.toarray(), laws, weights)
    result = quietly(model, kernel="independence")
    assert_matches(result, moments)
    found = marco.evidence(model, result)
    assert abs(found.log_evidence - expected) < 4 * found.mcse < 0.05


def test_reflection_makes_the_precisions_nearly_independent():
    matrix, data = simulated(90, 60)
    result = quietly(marco.from_operator(matrix, data, route="iterative"), chains=8, draws=100)
    for name in LAWS:  # plain Gibbs steps given w would reach a third
        assert marco.diagnose(result.posterior[name].values).ess_bulk > 0.65 * 800
    assert result.posterior.attrs["solves"] < 1.5 * 800
    assert result.sample_stats["solve_error"].max() <= 1e-3


WIDTH = stats.uniform(0.4, 1.2)


def blurred(prior, draws, forward=None):
    rng = np.random.default_rng(3)
    data = blur(0.8) @ (1 + rng.standard_normal(12)) + 0.1 * rng.standard_normal(24)
    forward = forward or (lambda x, width: blur(width, xp=jnp) @ x)
    model = marco.from_operator(forward, data, 12, prior, parameters={"width": WIDTH}, **LAWS)
    precision = np.eye(12) if prior == "identity" else laplacian((12,))
    moments = quadrature(blur, data, precision, width=WIDTH, nodes=20)[0]
    return quietly(model, chains=12, warmup=140, draws=draws), moments


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "draws"),
    [
        ("laplacian", 150),
        *(pytest.param(name, 600, marks=pytest.mark.whole) for name in ("laplacian", "identity")),
    ],
)
def test_a_width_inside_the_operator_is_exact(prior, draws, quick_compilation):
    result, moments = blurred(prior, draws)
    assert result.posterior.attrs["kernel"] == "delayed"
    assert_matches(result, moments, least_ess=100)


@pytest.mark.whole
def test_a_function_that_builds_matrices_is_exact():
    assert_matches(*blurred("laplacian", 250, lambda width: sparse.csr_array(blur(width))))


@pytest.mark.whole
def test_a_wrong_polynomial_leaves_the_width_exact(monkeypatch):
    fitted = FittedPolynomial.__call__
    monkeypatch.setattr(FittedPolynomial, "__call__", lambda s, p: fitted(s, p) + 5 * p[:, 0])
    assert_matches(*blurred("laplacian", 700))
    monkeypatch.setattr(_parametric, "second_stage", _only_plain_steps)
    result, moments = blurred("laplacian", 200)
    draws = np.log(result.posterior["width"].values)
    assert abs(draws.mean() - moments["width"][0]) > 6 * marco.diagnose(draws).mcse_mean


def _only_plain_steps(walk, rise):
    return np.where(walk.rise == 0, second_stage(walk, rise), walk.moved)


def heat(size):
    grid = np.linspace(0, 1, size)
    matrix = np.exp(-0.5 * ((grid[:, None] - grid) / 0.08) ** 2) / size
    noise = 1e-3 * np.random.default_rng(0).standard_normal(size)
    return matrix, matrix @ np.sin(7 * grid) + noise


def test_low_rank_is_found_and_its_bound_holds(strict):
    matrix, data = heat(420)
    model = marco.from_operator(matrix, data, noise_precision=1e6, prior_precision=(1.0, 1e-3))
    result = quietly(model, chains=2, draws=400)
    attrs = result.posterior.attrs
    assert attrs["solver"] == "low rank" and attrs["rank"] < 80 and attrs["truncation_bound"] < 5e-4
    at = np.quantile(result.posterior["prior_precision"], [0.01, 0.99])
    exact = conditional(matrix, data, laplacian((420,)), [1e6, 1e6], at)[0] + np.log(at) - 1e-3 * at
    found = [model.log_marginal({"prior_precision": np.log(value)}) for value in at]
    assert np.diff(found) == pytest.approx(np.diff(exact), abs=1e-5)

    known = {"noise_precision": 1e6, "prior_precision": 500.0}
    result = quietly(marco.from_operator(matrix, data, **known), chains=2, draws=400)
    _, (mean,), (covariance,) = conditional(matrix, data, laplacian((420,)), *known.values())
    assert_matches(result, {"x": (mean, np.diag(covariance))})


@pytest.mark.filterwarnings("error::marco.ConvergenceWarning")
def test_the_example_goes_from_a_sinogram_to_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["tomography.py", "16"])
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "tomography.py"))
    assert (tmp_path / "tomography.png").stat().st_size > 10_000
    assert np.mean(abs(found["mean"] - found["truth"]) < 2 * found["sd"]) > 0.85
