"""Helpers for statistical tests."""

import warnings

import numpy as np

import marco


def assert_mean(draws, expected, *, limit=4.0, least_ess=200):
    """The mean of [chain, draw, ...] is within `limit` Monte Carlo standard errors."""
    draws = np.asarray(draws, float)
    found = marco.diagnose(draws)
    assert found.ess_bulk.min() > least_ess  # or else any mean would pass
    assert np.abs((draws.mean(axis=(0, 1)) - expected) / found.mcse_mean).max() < limit


def short_run(model, seed=0, **options):
    """A run too short to converge, for tests of anything but its accuracy."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", marco.ConvergenceWarning)
        options = {"kernel": "mala", "chains": 2, "warmup": 50, "draws": 150, **options}
        return marco.sample(model, seed, **options)
