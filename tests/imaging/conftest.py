import numpy as np
import pytest

from marco.imaging import _deblur


def gaussian_draws(fit, seed, progress):
    thetas = np.tile(fit.mode.theta, (4, 1000, 1))
    root = np.linalg.cholesky(np.linalg.inv(fit.mode.information))
    white = np.random.default_rng(seed).standard_normal((4, 1000, len(root)))
    thetas[..., fit.prior.free] += white @ root.T
    return thetas


@pytest.fixture
def without_chains(monkeypatch):
    """Replace MCMC by the Laplace approximation, for tests of what comes before and after it."""
    monkeypatch.setattr(_deblur, "sample_parameters", gaussian_draws)


@pytest.fixture
def never_fitted(monkeypatch):
    """Fail if the work starts: a refusal must come first."""
    monkeypatch.setattr(_deblur, "fit", lambda *_: pytest.fail("the fit began"))
