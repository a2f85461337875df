"""The simultaneous band, against enumeration and simulation."""

import itertools

import numpy as np
import pytest

from marco_paper.calibration import uniformity


def test_p_values_are_exact_over_every_possible_sample():
    samples = np.array(list(itertools.product(range(3), repeat=6)))
    p_values = np.array([uniformity.p_value(sample, 3) for sample in samples]).round(12)
    assert len(set(p_values)) > 3
    for p in set(p_values):
        assert np.mean(p_values <= p) == pytest.approx(p)


@pytest.mark.parametrize("count", [40, 500])
def test_the_band_has_its_coverage_and_agrees_with_the_p_value(count):
    levels, alpha, trials = 20, 0.1, 4000
    samples = np.random.default_rng(0).integers(levels, size=(trials, count))
    counts = np.array([uniformity.cumulative_counts(sample, levels) for sample in samples])
    low, high = uniformity.band(count, levels, alpha)
    outside = ((counts < low) | (counts > high)).any(axis=1)
    assert abs(outside.mean() - alpha) < 4 * np.sqrt(alpha * (1 - alpha) / trials)
    assert [uniformity.p_value(s, levels) <= alpha for s in samples[:100]] == list(outside[:100])
