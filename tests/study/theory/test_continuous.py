"""Conditioning, the Hessian identity, mixing and the gain in ESS, against independent answers."""

import dataclasses
import itertools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import marco
from marco_paper.theory import acceptance, bounds, conditioning, hessian, logcosh, mixing


def test_a_bivariate_gaussians_constants():
    found = conditioning.gaussian(np.linalg.inv([[1, 0.8], [0.8, 1]]), y_dim=1)
    assert (found["joint_L"], found["joint_m"]) == pytest.approx((1 / 0.2, 1 / 1.8))
    assert (found["marginal_L"], found["marginal_m"]) == pytest.approx((1, 1))


def test_the_isoperimetric_constant_is_the_least_ratio_over_slabs():
    normal = stats.norm(scale=2)
    low, width = np.linspace(-8, 8, 161)[:, None], np.geomspace(1e-6, 8, 60)
    slab = normal.cdf(low + width) - normal.cdf(low)
    least = np.min(slab / (width * normal.cdf(low) * normal.sf(low + width)))
    assert conditioning.gaussian(np.diag([9, 0.25]), 1)["joint_psi"] == pytest.approx(least, 1e-5)


def test_logcosh_constants_match_their_closed_forms(tables):
    found = tables["conditioning"].set_index("target").loc["logcosh"]
    slopes = np.hstack([np.eye(6), -logcosh.COUPLING])
    at_mode = np.diag([1] * 6 + [2] * 2) + 2 * slopes.T @ slopes
    moments = [
        integrate.quad(lambda u, k=k: u**k * np.exp(-(u**2) / 2) / np.cosh(u) ** 2, -20, 20)[0]
        for k in (0, 2)
    ]
    added = (1 - moments[1] / moments[0]) * np.linalg.norm(logcosh.COUPLING, 2) ** 2
    assert found["joint_L"] == pytest.approx(np.linalg.eigvalsh(at_mode)[-1])
    assert found["marginal_L"] == pytest.approx(2 + added)
    assert (found["joint_m"], found["marginal_m"]) == pytest.approx((1, 2))


def test_the_hessian_identity_fails_for_a_conditional_that_is_too_wide(x64):
    funnel = marco.models.funnel(4, 3.0)
    wide = dataclasses.replace(
        funnel, sample_conditional=lambda key, y: 1.1 * funnel.sample_conditional(key, y)
    )
    row = hessian.table({"wide": (wide, np.array([0.5]))}, 0, 20_000).iloc[0]
    assert row["autodiff"] == pytest.approx(1 / 9)
    assert abs(row["estimate"] - row["autodiff"]) > 6 * row["standard_error"]


def test_radial_mala_has_the_law_of_blackjaxs_in_full_dimension(x64):
    chains, dim, condition, step_size = 4000, 6, 4.0, 0.3  # about half the proposals are rejected
    rng = np.random.default_rng(0)
    path = mixing.soft_coordinate(rng, chains, dim, condition, step_size)
    start, *_, radial = itertools.islice(path, 6)

    precision = np.r_[1, np.full(dim - 1, condition)]
    mala = blackjax.mala(lambda z: -0.5 * jnp.sum(precision * z**2), step_size)

    def run(key, z):
        return jax.lax.scan(lambda s, k: mala.step(k, s), mala.init(z), jax.random.split(key, 5))[0]

    stiff = rng.standard_normal((chains, dim - 1)) / np.sqrt(condition)
    keys = jax.random.split(jax.random.key(0), chains)
    full = np.asarray(jax.jit(jax.vmap(run))(keys, np.c_[start, stiff]).position[:, 0])
    assert start.min() == pytest.approx(stats.norm.isf(1 / bounds.WARMTH), abs=1e-3)
    assert stats.ks_2samp(radial, full).pvalue > 1e-3


def test_the_bound_is_the_papers_formula():
    assert bounds.mixing_time(400, 3) == pytest.approx(3 * 20 * np.log(400) ** 3 + np.log(200))
    assert bounds.step_size(4, 5, 3) == pytest.approx(1 / 10)


@pytest.mark.parametrize("step_size", [0.5, 3.0])
def test_predicted_acceptance_matches_the_closed_forms(step_size):
    walk, mala = 2 / np.sqrt(2 * step_size), np.sqrt(8 / step_size**3)
    for kernel, tangent in (("rwm", walk), ("mala", mala)):
        expected = 2 / np.pi * np.arctan(tangent)
        assert acceptance.predict(kernel, step_size)[0] == pytest.approx(expected, abs=1e-3)


def test_the_measured_gain_in_ess_is_the_predicted_one(tables):
    table = tables["acceptance"]
    errors = table["measured"] - table["predicted"]
    # Standard errors come from 8 chains, so these are Student's t with 7 degrees of freedom.
    assert np.all(np.abs(errors) < 6 * table["standard_error"])
    assert np.all(table["standard_error"] < 0.1 * table["predicted"])


def test_the_errata_match_their_closed_forms(tables):
    printed, corrected = tables["potentials"][["mass", "y_mean", "y_sd"]].to_numpy()
    assert printed == pytest.approx([(6 * np.pi) ** 2 * np.exp(4.5), 9, 3])
    assert corrected == pytest.approx([1, 0, 3], abs=1e-9)
    funnel = tables["funnel_hessian"]
    assert funnel["schur"].to_numpy() == pytest.approx(funnel["schur_formula"].to_numpy())
    printed, library = tables["blur_kernels"][["total", "sd_axis_0", "sd_axis_1"]].to_numpy()
    assert printed[0] == pytest.approx(2 * np.pi * 1.2 * 2.4 * np.sqrt(1 - 0.35**2))
    assert library == pytest.approx([1, 1.2, 2.4], rel=1e-5)
