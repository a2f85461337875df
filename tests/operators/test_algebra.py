"""Priors, decompositions and solves, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse, stats
from support.inverse import conditional, differences, laplacian, simulated

from marco.kernels._tabulated import tabulate
from marco.runtime._runtime import Runtime
from marco.solvers.operators import _preconditioners, _priors, _solver, _spectrum
from marco.solvers.operators._means import Means
from marco.solvers.operators._operator import as_operator
from marco.solvers.operators._own_prior import own_prior
from marco.solvers.operators._problem import Data, Problem

RATIOS = np.array([0.003, 0.01, 0.05])


def problem_of(matrix, data, prior):
    observed = Data(data[:, None], np.ones((len(data), 1)), np.ones(len(data), bool))
    return Problem(as_operator(matrix, prior.shape, data.shape), observed, prior)


def assert_is_root(prior, precision):
    assert prior.precision.toarray() == pytest.approx(precision)
    assert prior.rank == np.linalg.matrix_rank(precision)
    assert precision @ prior.null == pytest.approx(0 * prior.null, abs=1e-9)
    root = prior.unwhiten(np.eye(prior.rank))
    assert root.T @ precision @ root == pytest.approx(np.eye(prior.rank), abs=1e-8)
    assert prior.unwhiten_adjoint(np.eye(len(precision))) == pytest.approx(root.T)


@pytest.mark.parametrize("shape", [(7,), (3, 5), (1, 4), (2, 3, 4)])
def test_the_cosines_unwhiten_the_laplacian(shape):
    assert_is_root(_priors.laplacian(shape), laplacian(shape))


@pytest.mark.parametrize("given", [False, True])
def test_a_null_space_is_found_or_taken(given):
    bends = np.diff(np.eye(30), 2, axis=0) * np.geomspace(1, 30, 28)[:, None]
    islands = [laplacian((2, 2))] * 3
    precision = sparse.block_diag([bends.T @ bends, *islands, [[0.0]], [[2.0]]]).toarray()
    null = np.linalg.eigh(precision)[1][:, :6] @ np.triu(np.ones((6, 6))) if given else None
    assert_is_root(own_prior(sparse.coo_array(precision), (44,), null), precision)


@pytest.mark.parametrize("by_svd", [False, True])
@pytest.mark.parametrize("with_adjoint", [False, True])
@pytest.mark.parametrize("rows", [8, 30])
def test_a_decomposition_gives_the_conditional(rows, with_adjoint, by_svd):
    matrix, data = simulated(rows, 12)
    problem = problem_of(matrix, data, _priors.laplacian((3, 4)))
    spectrum = _spectrum.whole(problem, with_adjoint, by_svd, lambda n: Runtime().bar("", n))
    value, mean, covariance = conditional(matrix, data, laplacian((3, 4)), [50] * 3, 50 * RATIOS)
    found = -(50 * spectrum.misfit(RATIOS) + spectrum.log_determinant(RATIOS)) / 2
    assert np.diff(found) == pytest.approx(np.diff(value))
    x = spectrum.draw(problem, np.full(13, 50.0), np.full(13, RATIOS[0]), np.eye(13, 12, -1))
    assert x[0] == pytest.approx(mean[0])
    assert (x - x[0]).T @ (x - x[0]) == pytest.approx(covariance[0])

    assert spectrum.error(problem, 50, RATIOS[0]) < 1e-9
    off = spectrum._replace(along=spectrum.along + 0.01)
    wrong = off.draw(problem, np.array([50]), RATIOS[:1], np.zeros((1, 12)))[0] - mean[0]
    sds = np.sqrt(wrong @ np.linalg.solve(covariance[0], wrong))
    assert 0.6 < off.error(problem, 50, RATIOS[0]) / sds < 1.5  # it rests on 16 probes


def test_the_bound_covers_what_a_low_rank_leaves_out():
    matrix = simulated(150, 150)[0] * 0.9 ** np.arange(150)
    problem = problem_of(matrix, np.ones(150), _priors.white((150,)))
    for spectrum, _ in zip(_spectrum.growing(problem), range(3), strict=False):
        left = np.sum((matrix - matrix @ spectrum.basis.T @ spectrum.basis) ** 2)
        assert left < spectrum.left_out < 20 * left


def errors(problem, matrix, x, right):
    """√(eᵀHe), for each of `RATIOS`."""
    hessians = matrix.T @ matrix + np.multiply.outer(RATIOS, problem.prior.precision.toarray())
    wrong = x.T[..., None] - np.linalg.solve(hessians, right.T[..., None])
    return np.sqrt(wrong.mT @ hessians @ wrong).ravel()


def assert_fluctuation_is_solved(problem, matrix, solver):
    found, noise, white = solver.fluctuation(problem, RATIOS, np.random.default_rng(1))
    pull = np.sqrt(RATIOS) * (problem.prior.precision @ problem.prior.unwhiten(white))
    assert (errors(problem, matrix, found.x, matrix.T @ noise + pull) <= found.error + 1e-9).all()
    assert found.error.max() <= 1e-3
    assert found.residual == pytest.approx(noise - matrix @ found.x)


def test_every_preconditioner_reaches_the_error_that_it_reports():
    matrix, data = simulated(40, 64)
    steps = differences((8, 8))
    problem = problem_of(matrix, data, own_prior(sparse.csr_array(steps.T @ steps), (8, 8), None))
    solver, names = _solver.IterativeSolver(), []
    for solver.preconditioner in _preconditioners.candidates(problem, np.random.default_rng(0)):
        assert_fluctuation_is_solved(problem, matrix, solver)
        names.append(solver.preconditioner.name)
    assert names == ["cosine", "diagonal", "sparse", "prior"]


def test_a_large_preconditioner_is_the_same_at_every_use():
    """NumPy overwrites an array of this size that it takes for a temporary."""
    size = 40_000
    problem = problem_of(sparse.eye_array(size), np.ones(size), _priors.white((size,)))
    for candidate in _preconditioners.candidates(problem, np.random.default_rng(0)):
        apply, residual = candidate.at(np.ones(1)), np.full((size, 1), 3.0)
        assert np.array_equal(apply(residual).copy(), apply(residual))


def test_tuning_finds_the_preconditioner_that_fits():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((300, 300))).Q
    cosines = _priors.cosines((300,), np.eye(300))
    gains = 10 * 0.9 ** np.arange(300)[:, None]
    for name, matrix in {"cosine": cosines, "diagonal": np.eye(300), "Nyström": turn}.items():
        problem = problem_of(gains * matrix, np.ones(300), _priors.white((300,)))
        solver = _solver.IterativeSolver()
        solver.tune(problem, RATIOS, rng)
        assert solver.name == name
        assert_fluctuation_is_solved(problem, gains * matrix, solver)


def test_means_come_to_need_no_solve():
    matrix, data = simulated(40, 64)
    problem, solver = problem_of(matrix, data, _priors.laplacian((8, 8))), _solver.IterativeSolver()
    solver.tune(problem, RATIOS, np.random.default_rng(0))
    means, noise = Means(problem, solver), np.full(3, 100.0)
    for factor in np.geomspace(0.5, 2, 10):
        means.at(factor * RATIOS, noise)
    found, _ = means.at(RATIOS, noise)
    assert found.steps == 0
    assert 10 * errors(problem, matrix, found.x, np.tile(matrix.T @ data[:, None], 3)).max() < 1e-3


def test_a_table_finds_narrow_modes_and_reflects_reversibly():
    def log_density(t):
        return np.logaddexp(stats.norm.logpdf(t, -7.3, 0.003), stats.norm.logpdf(t, 4, 0.1))[None]

    table, rng = tabulate(log_density, np.arange(-100.0, 100)), np.random.default_rng(0)
    points = table.quantile(rng.random((1, 4000)))
    assert abs(table.log_density(points) - log_density(points[0]) + np.log(2)).max() < 0.02
    for t in (points[0], table.overrelaxed(points, -0.9, rng)[0]):
        levels = (stats.norm.cdf(t, -7.3, 0.003) + stats.norm.cdf(t, 4, 0.1)) / 2
        assert stats.kstest(levels, "uniform").pvalue > 0.001
