"""The grid's checks pass for the true kernels, and fail for kernels broken on purpose."""

import numpy as np
import pytest

import marco
from marco_paper.claims import theorems
from marco_paper.claims.evidence import ClaimEvidence
from marco_paper.claims.verdicts import REPRODUCED, judge
from marco_paper.theory import finite, matrices, transitions
from marco_paper.theory.grids import grids

SMALL = {"gaussian": grids(5, 7)["gaussian"]}
ON_THE_GRID = {
    "reversibility",
    "variance_bound",
    "gap_mixing_bound",
    "factorisation",
    "total_variation",
    "mixing_time",
    "warm_start",
    "peskun_order",
    "spectral_gap",
    "asymptotic_variance",
}


def failures(**replaced):
    evidence = ClaimEvidence(finite.tables(SMALL, 0, {**matrices.SAMPLERS, **replaced}), {})
    claims = [claim for claim in theorems.CLAIMS if claim.id in ON_THE_GRID]
    assert len(claims) == len(ON_THE_GRID)
    return {claim.id for claim in claims if judge(claim, evidence).verdict != REPRODUCED}


def x_from_the_old_y(grid, scale):
    from_y = matrices.marginal(grid, scale)[:, :, None] * grid.conditional[:, None]
    return np.repeat(from_y.reshape(len(grid.y), -1), len(grid.x), axis=0)


def conditional_too_wide(grid, scale):
    wide = grid.conditional**0.9
    return matrices.marco(grid._replace(conditional=wide / wide.sum(axis=1)[:, None]), scale)


def lazy(grid, scale):
    return 0.9 * matrices.marco(grid, scale) + 0.1 * np.eye(grid.joint.size)


def test_the_true_kernels_pass():
    assert failures() == set()


@pytest.mark.parametrize("broken", [x_from_the_old_y, conditional_too_wide])
def test_a_wrong_conditional_fails_the_convergence_checks(broken):
    expected = {"reversibility", "factorisation", "total_variation", "mixing_time", "peskun_order"}
    assert failures(marco=broken) >= expected


def test_a_valid_but_lazy_kernel_fails_the_comparisons():
    failed = failures(marco=lazy)
    assert failed >= {"total_variation", "peskun_order", "spectral_gap", "asymptotic_variance"}
    assert "reversibility" not in failed


def test_a_joint_sampler_with_the_wrong_target_fails():
    def tempered(grid, scale):
        return matrices.joint(grid._replace(marginal=grid.marginal**0.99), scale)

    assert "reversibility" in failures(joint=tempered)


@pytest.mark.parametrize("build", matrices.SAMPLERS.values())
def test_rows_are_probabilities(build):
    kernel = build(SMALL["gaussian"], 1.5)
    assert kernel.min() >= 0
    assert kernel.sum(axis=1) == pytest.approx(1)


def test_oneblock_ties_in_distance_and_both_closed_forms_hold(tables):
    errors = tables["peskun"][["oneblock_distance_error", "gap_formula_error", "closed_form_error"]]
    assert errors.to_numpy().max() < 1e-12


def test_the_gaps_close_as_the_grid_is_refined(tables):
    excess = tables["refinement"].groupby("y_points")["gap_ratio"].max().to_numpy() - 1
    assert excess[0] > 0.1
    assert np.all(excess[1:] < 0.6 * excess[:-1])


def test_the_librarys_kernels_follow_their_own_matrices_only(tables):
    assert tables["transitions"]["p_value"].min() > 1e-3
    assert tables["transitions"]["rival_p_value"].max() < 1e-9


def test_a_library_kernel_with_a_wrong_conditional_is_caught(x64):
    def sometimes_wrong(on_y, sample_conditional):
        return marco.marco_kernel(on_y, lambda key, y: sample_conditional(key, y - (y == 9)))

    funnel = {"funnel": grids()["funnel"]}
    table = transitions.table(funnel, 0, 4000, {"marco": sometimes_wrong})
    assert table["p_value"].item() < 1e-3


def test_pearsons_p_values_are_uniform_under_the_matrix():
    rng, grid = np.random.default_rng(0), SMALL["gaussian"]
    kernel, visits = matrices.marco(grid, 2.0), rng.multinomial(5000, grid.joint)
    p_values = [
        transitions.goodness_of_fit(rng.multinomial(visits, kernel), kernel) for _ in range(200)
    ]
    assert abs(np.mean(p_values) - 0.5) < 4 * np.sqrt(1 / 12 / 200)
