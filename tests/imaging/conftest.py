import numpy as np
import pytest

from marco.imaging.model import _restore
from marco.imaging.model.conditional import _moments


def gaussian_draws(fit, seed, progress):
    thetas = np.tile(fit.mode.theta, (4, 500, 1))
    root = np.linalg.cholesky(np.linalg.inv(fit.mode.information))
    white = np.random.default_rng(seed).standard_normal((4, 500, len(root)))
    thetas[..., fit.marginal.prior.free] += white @ root.T
    return thetas


@pytest.fixture
def without_chains(monkeypatch):
    """Replace MCMC by the Laplace approximation, for tests of what comes before and after it."""
    monkeypatch.setattr(_restore, "sample_parameters", gaussian_draws)
    monkeypatch.setattr(_restore, "_AVERAGED_DRAWS", 12)


@pytest.fixture
def few_probes(monkeypatch):
    """A rougher sd in the holes, for tests that do not look at it closely."""
    monkeypatch.setattr(_moments, "MOST_PROBES", 8)


@pytest.fixture
def never_fitted(monkeypatch):
    """Fail if the work starts: a refusal must come first."""
    monkeypatch.setattr(_restore, "choose", lambda *_: pytest.fail("the fit began"))
