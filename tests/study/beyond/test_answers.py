"""The second part's exact answers and baselines, against dense algebra and SciPy."""

from functools import cache

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from support.checks import assert_mean

from marco_paper.beyond import answers, exact, gibbs, projection, shortcuts
from marco_paper.beyond.counts import laplace
from marco_paper.beyond.diagonal import diagonalise


@cache
def dense_parts(angles):
    matrix, data = projection.problem(8)
    line = np.diff(np.eye(8), axis=0)
    steps = np.vstack([np.kron(line, np.eye(8)), np.kron(np.eye(8), line)])
    return matrix.toarray(), data, (matrix.T @ matrix).toarray(), steps.T @ steps


def dense(y):
    """log p(y), and the mean and covariance of x."""
    (matrix, data, gram, laplacian), (noise, prior) = dense_parts(projection.ANGLES), np.exp(y)
    precision = noise * gram + prior * laplacian
    mean = np.linalg.solve(precision, noise * data @ matrix)
    twice = len(data) * y[0] + 63 * y[1] - np.linalg.slogdet(precision)[1]
    twice -= noise * data @ (data - matrix @ mean)
    priors = y.sum() - 1e-4 * (noise + prior)
    return twice / 2 + priors, mean, np.linalg.inv(precision)


@pytest.fixture(params=[30, 2], ids=["more data than pixels", "fewer"])
def problem(request, monkeypatch):
    monkeypatch.setattr(projection, "ANGLES", request.param)
    return diagonalise(8, projection.problem(8)[1])


def test_the_diagonal_form_is_the_dense_one(problem):
    ys = np.array([[7.0, 4.0], [5.0, 5.5]])
    (one, mean, _), (other, *_) = (dense(y) for y in ys)
    assert -np.diff(problem.log_marginal(ys)) == pytest.approx(one - other, rel=1e-8)
    found = problem.pixels(problem.conditional(ys[:1])[0] @ problem.basis)
    np.testing.assert_allclose(found[0], mean, atol=1e-9)


def dense_pixels(grid):
    parts = [dense(y)[1:] for y in grid.points[grid.weights > 1e-6]]
    weights = grid.weights[grid.weights > 1e-6]
    mean = np.average([m for m, _ in parts], 0, weights)
    return mean, np.average([np.diag(c) + (m - mean) ** 2 for m, c in parts], 0, weights)


def test_gibbs_finds_the_dense_posterior(problem):
    grid, rng = exact.posterior(problem.log_marginal, 15), np.random.default_rng(0)
    centre, (mean, variance) = grid.summary()["y_mean"], dense_pixels(grid)
    chain = gibbs.gibbs(problem, np.tile(centre, (8, 1)), 1500, rng)
    x = gibbs.images(problem, chain, rng)[..., ::9]
    assert_mean(chain.y, centre)
    assert_mean(x, mean[::9])
    assert_mean((x - mean[::9]) ** 2, variance[::9])


def test_the_exact_pixels_are_the_dense_ones():
    (case,) = answers.inexact(8, [], [0.3])
    mean, variance = dense_pixels(
        exact.posterior(diagonalise(8, case.arrays["data"]).log_marginal, 15)
    )
    np.testing.assert_allclose(case.arrays["x_mean"], mean, atol=1e-6)
    np.testing.assert_allclose(case.arrays["x_sd"] ** 2, variance, rtol=1e-3)


@pytest.mark.parametrize("centre", [0.0, 9.0])
def test_the_grid_finds_a_skewed_and_a_narrow_density_outside_its_first_box(centre):
    def log_density(y):
        return 3 * y[:, 0] - np.exp(y[:, 0]) - ((y[:, 1] - centre) / 1e-3) ** 2 / 2

    found = exact.posterior(log_density, 2).summary()
    np.testing.assert_allclose(found["y_mean"], [special.digamma(3), centre], atol=1e-6)
    np.testing.assert_allclose(found["y_sd"], [special.polygamma(1, 3) ** 0.5, 1e-3], rtol=1e-5)


def test_the_solver_stops_at_its_tolerance():
    rng = np.random.default_rng(0)
    diagonal, right = np.exp(rng.uniform(0, 8, 200)), rng.normal(size=(3, 200))
    for tolerance in (1e-2, 1e-8):
        left = right - diagonal * shortcuts.stopped_early(diagonal, right, tolerance)
        shares = np.linalg.norm(left, axis=1) / np.linalg.norm(right, axis=1) / tolerance
        assert ((shares > 0.1) & (shares <= 1)).all()


def test_the_counts_marginal_and_laplaces_are_scipys(x64):
    successes, ys = np.array([0, 1, 1, 4]), np.array([[-0.5, 0.7], [1.0, -1.0]])

    def by_scipy(y):
        total = np.full(2, stats.norm.logpdf([y[0], np.exp(y[1])], 0, 2.5).sum() + y[1])
        for count in successes:

            def log_term(x, count=count):
                data = stats.binom.logpmf(count, 4, special.expit(x))
                return data + stats.norm.logpdf(x, y[0], np.exp(y[1]))

            mode = optimize.minimize_scalar(lambda x: -log_term(x), (-1, 1)).x
            curvature = -np.diff(log_term(mode + np.array([-1e-3, 0, 1e-3])), 2)[0] / 1e-6
            total[0] += np.log(integrate.quad(lambda x: np.exp(log_term(x)), -20, 20)[0])
            total[1] += log_term(mode) - np.log(curvature) / 2
        return total

    expected = by_scipy(ys[1]) - by_scipy(ys[0])
    assert np.diff(answers.counts_marginal(successes, 4, ys)) == pytest.approx(
        expected[0], abs=1e-7
    )
    rough = [laplace(successes, 4).log_marginal(y) for y in ys]
    assert np.diff(rough) == pytest.approx(expected[1], abs=1e-5)


def test_the_heavy_tailed_marginal_is_scipys_integral():
    data = np.array([[0.3, -4.0], [1.0, 2.5], [9.0, 3.0]])
    y = np.array([[0.0, 0.5], [-1.0, -0.7]])

    def group(level, own, mean, log_sd):
        return stats.norm.pdf(level, mean, np.exp(log_sd)) * stats.t.pdf(own - level, 3).prod()

    expected = answers.counts_prior(y) + [
        sum(np.log(integrate.quad(group, -15, 15, (own, *point), epsabs=0)[0]) for own in data.T)
        for point in y
    ]
    np.testing.assert_allclose(np.diff(answers.robust_marginal(data)(y)), np.diff(expected))
