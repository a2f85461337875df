"""PyMC's series and fields reach the sparse solver, and have the marginal of dense algebra."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import marco

pytestmark = pytest.mark.usefixtures("quick_compilation")

SIZE = 400
DATA = np.sin(np.arange(SIZE) / 20) + np.random.default_rng(0).normal(size=SIZE)
NEIGHBOURS = np.eye(SIZE, k=1, dtype=int) + np.eye(SIZE, k=-1, dtype=int)
DEGREES = np.diag(NEIGHBOURS.sum(axis=1))


def series_precision(memory, sd):
    shocks = np.eye(SIZE) - memory * np.eye(SIZE, k=-1)
    return shocks.T @ (shocks / np.append(2.0, np.full(SIZE - 1, sd))[:, None] ** 2)


# The field at a scale, and its precision.
FIELDS = {
    "random walk": (
        lambda sd: pm.GaussianRandomWalk("x", sigma=sd, init_dist=pm.Normal.dist(0, 2), shape=SIZE),
        lambda sd: series_precision(1.0, sd),
    ),
    "AR": (
        lambda sd: pm.AR("x", [0.8], sigma=sd, init_dist=pm.Normal.dist(0, 2), shape=SIZE),
        lambda sd: series_precision(0.8, sd),
    ),
    "CAR": (
        lambda sd: pm.CAR("x", np.zeros(SIZE), NEIGHBOURS.astype(float), 0.9, sd**-2),
        lambda sd: (DEGREES - 0.9 * NEIGHBOURS) / sd**2,
    ),
    "ICAR": (
        lambda sd: sd * pm.ICAR("x", W=NEIGHBOURS),
        lambda sd: (DEGREES - NEIGHBOURS + (0.001 * SIZE) ** -2) / sd**2,
    ),
}


@pytest.mark.whole
@pytest.mark.parametrize("name", FIELDS)
def test_the_marginal_is_that_of_dense_algebra(name):
    field, precision = FIELDS[name]
    with pm.Model() as written:
        pm.Normal("data", field(pm.LogNormal("sd")), pm.LogNormal("noise"), observed=DATA)
    model, errors = marco.from_pymc(written), []
    assert "with the sparse solver" in str(model)
    for y in np.array([[-1.0, 0.0], [0.5, -0.5], [-2.0, 0.25]]):
        covariance = np.linalg.inv(precision(np.exp(y[0]))) + np.exp(2 * y[1]) * np.eye(SIZE)
        exact = stats.multivariate_normal.logpdf(DATA, cov=covariance) + stats.norm.logpdf(y).sum()
        errors.append(float(model.log_marginal({"sd": y[0], "noise": y[1]})) - exact)
    # PyMC leaves a constant out of its densities on graphs.
    assert np.ptp(errors if "CAR" in name else [0, *errors]) < 1e-3
