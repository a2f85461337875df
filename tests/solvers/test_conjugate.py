"""Conjugate gradients, against a dense solve."""

import numpy as np
import pytest

from marco.solvers._conjugate import conjugate_gradients, dots

RNG = np.random.default_rng(0)
ROOT = RNG.standard_normal((60, 60)) * np.geomspace(1, 30, 60)[:, None]
MATRIX = ROOT @ ROOT.T + np.eye(60)
RIGHT = RNG.standard_normal((60, 3)) * [1, 100, 0]


def jacobi(residual):
    return residual / np.diag(MATRIX)[:, None]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("norm", ["preconditioned", "residual", "energy"])
def test_every_column_reaches_its_goal_in_the_norm_asked_for(norm, order):
    right, goal = RIGHT.copy(order), np.array([1e-10, 1e-4, 1e-4])
    found = conjugate_gradients(MATRIX.dot, jacobi, right, goal, 500, norm)
    residual = RIGHT - MATRIX @ found.x
    metric = {"preconditioned": jacobi, "residual": np.asarray, "energy": np.linalg.inv(MATRIX).dot}
    assert found.converged and (dots(residual, metric[norm](residual)) <= goal).all()
    assert (right == RIGHT).all() and found.x.strides == right.strides


def test_it_says_when_it_has_not_converged():
    def outcome(matrix, right, most_steps):
        found = conjugate_gradients(matrix.dot, jacobi, right, 1e-10, most_steps)
        return found.converged, found.steps

    assert outcome(MATRIX, RIGHT, 5) == (False, 5)
    for broken in (-MATRIX, np.nan * MATRIX):
        assert outcome(broken, RIGHT, 500) == (False, 0)
    assert outcome(MATRIX, 0 * RIGHT, 5) == (True, 0)
