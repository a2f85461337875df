"""The exact quantities of a chain, against closed forms and brute force."""

import numpy as np
import pytest
from scipy import linalg

from marco_paper.theory import matrices
from marco_paper.theory.grids import grids
from marco_paper.theory.markov import Chain

GRID = grids(5, 7)["gaussian"]


def two_states(up, down):
    return Chain(np.array([[1 - up, up], [down, 1 - down]]), np.array([down, up]) / (up + down))


def variance_form(chain):
    """C with asymptotic variance fᵀ C f, from the fundamental matrix and with no eigenvalues."""
    target, identity = chain.target, np.eye(len(chain.target))
    fundamental = np.linalg.inv(identity - chain.kernel + target)
    return target[:, None] * (2 * fundamental - identity - target)


def test_two_states_match_their_closed_forms():
    chain, eigenvalue = two_states(0.1, 0.3), 0.6
    start, indicator = np.array([1.0, 0]), np.array([0, 1.0])
    assert chain.right_gap() == pytest.approx(1 - eigenvalue)
    assert chain.asymptotic_variance(indicator) == pytest.approx(0.25 * 0.75 * 1.6 / 0.4)
    assert chain.distances(start, 5) == pytest.approx(0.25 * eigenvalue ** np.arange(6))
    # χ² is 1/3, and log(0.02 √3) / log(0.6) is 6.6.
    assert chain.mixing_time_bound(start, 0.01) == 7


def test_the_absolute_gap_sees_a_negative_eigenvalue():
    assert two_states(0.9, 0.8).absolute_gap() == pytest.approx(0.3)


@pytest.mark.parametrize("accuracy", [1.0, 0.7, 0.3, 0.05, 1e-3, 1e-6])
def test_mixing_time_is_the_first_close_step(accuracy):
    chain, start = Chain(matrices.joint(GRID, 1.0), GRID.joint), np.eye(35)[3]
    distances = chain.distances(start, 3000)
    assert distances[-1] <= accuracy
    assert chain.mixing_time(start, accuracy) == np.argmax(distances <= accuracy)


def test_a_chain_that_never_mixes_has_no_mixing_time():
    assert two_states(1.0, 1.0).mixing_time(np.array([1.0, 0]), 0.1) == np.inf


def test_variances_and_their_largest_ratio_match_the_fundamental_matrix():
    marco, oneblock = (
        Chain(build(GRID, 2.0), GRID.joint) for build in (matrices.marco, matrices.oneblock)
    )
    function = np.random.default_rng(0).standard_normal(35)
    expected = function @ variance_form(oneblock) @ function
    assert oneblock.asymptotic_variance(function) == pytest.approx(expected)
    # Fixing f at one state removes the constants, on which both forms vanish.
    others = np.ix_(*[np.arange(35) != GRID.joint.argmax()] * 2)
    ratios = linalg.eigvalsh(variance_form(oneblock)[others], variance_form(marco)[others])
    assert oneblock.largest_variance_ratio(marco) == pytest.approx(ratios[-1])
    assert ratios[-1] > 2


def test_a_cycle_is_invariant_but_not_reversible():
    cycle = Chain(np.roll(np.eye(3), 1, axis=1), np.full(3, 1 / 3))
    assert cycle.invariance_error() < 1e-15
    assert cycle.reversibility_error() == pytest.approx(1)
    assert np.isnan(cycle.right_gap())
