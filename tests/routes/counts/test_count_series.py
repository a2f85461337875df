"""The polynomial that stands in for the quadrature near the mode."""

import numpy as np
import pytest
from scipy import special, stats
from support.checks import short_run
from support.counts import on_route, simulated

from marco.kernels.modes._mode import Mode
from marco.routes._polynomial import ACCURACY, fit_accurately
from marco.routes.quadrature import _route
from marco.routes.quadrature._nodes import TOLERANCE

CENTRE, SHAPE = np.array([2.0, -1.0, 0.5]), 300


def log_gammas(points):
    return SHAPE * np.sum(points - CENTRE - np.exp(points - CENTRE), axis=1)


MODE = Mode(CENTRE, -3.0 * SHAPE, np.eye(3) / np.sqrt(SHAPE), settled=True)


def test_it_is_accurate_within_its_ball_and_is_not_used_beyond():
    series = fit_accurately(log_gammas, MODE)
    points = MODE.place(3 * np.random.default_rng(1).standard_normal((10_000, 3)))
    inside = np.isfinite(series(points))
    assert inside[stats.chi2.sf(2 * (MODE.value - log_gammas(points)), 3) > 1e-4].all()
    errors = series.values(log_gammas, points) - log_gammas(points)
    assert 5000 < inside.sum() < 9000
    assert 0 < np.abs(errors[inside]).max() < ACCURACY
    assert not errors[~inside].any()


@pytest.mark.parametrize(
    "flaw",
    [lambda y: np.abs(y[:, 0] - 2.05), lambda y: np.where(y[:, 1] > -0.9, np.inf, 0)],
    ids=["a kink", "an edge"],
)
def test_a_marginal_that_is_not_smooth_gets_none_and_costs_little(flaw):
    asked = []

    def values(points):
        asked.append(len(points))
        return log_gammas(points) - 10 * flaw(points)

    assert fit_accurately(values, MODE) is None
    assert sum(asked) < 300


def errors_of_the_chain(case, result):
    """Against sums over a fine grid."""
    successes, z = np.bincount(case.group, case.data), np.linspace(-9, 9, 601)
    kinds, groups = np.unique(successes, return_counts=True)
    level, sd = (result.posterior[name].values.reshape(-1, 1, 1) for name in ("level", "sd"))
    eta = level + sd * z[:, None]
    rows = kinds * special.log_expit(eta) + (8 - kinds) * special.log_expit(-eta)
    exact = np.log(0.03 * stats.norm.pdf(z) @ np.exp(rows)) @ groups
    exact += (stats.norm.logpdf(level) + stats.norm.logpdf(np.log(sd), 0, 0.5)).ravel()
    return result.sample_stats["lp"].values.ravel() - exact


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compilation")
@pytest.mark.parametrize("spoilt", [False, pytest.param(True, marks=pytest.mark.whole)])
def test_the_chain_is_within_the_tolerance_even_if_the_polynomial_was_not(spoilt, monkeypatch):
    def fit_badly(values, mode, most):
        series = fit_accurately(values, mode, most=most)
        series.coefficients[1:] *= 1.02
        return series

    if spoilt:
        monkeypatch.setattr(_route, "fit_accurately", fit_badly)
    case = simulated("Bernoulli", [8] * 800)
    model = on_route("quadrature", case)
    assert "a polynomial of degree" in str(model)
    errors = errors_of_the_chain(case, short_run(model, kernel="auto", conditional=False))
    assert np.abs(errors).max() < TOLERANCE
    assert np.ptp(errors) < TOLERANCE
