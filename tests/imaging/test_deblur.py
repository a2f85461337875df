"""What `marco.deblur` returns."""

import functools

import numpy as np
import pytest
from scipy import ndimage, special
from support.pictures import BLUR, NOISE_SD, motorcycle, scene

import marco
from marco.imaging.model import _restore
from marco_paper.restoration import scenes
from marco_paper.restoration.cases import CASES, Case

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


# For tests in which the choice of a family plays no part.
deblur_gaussian = functools.partial(marco.deblur, blur="gaussian")


def means(result, *names):
    return np.array([result.parameters[name]["mean"] for name in names])


def test_the_chains_agree_with_importance_sampling(monkeypatch):
    seen = {}

    @functools.wraps(_restore.sample_parameters)
    def spy(fit, *rest):
        seen.update(fit=fit, thetas=spy.__wrapped__(fit, *rest))
        return seen["thetas"]

    monkeypatch.setattr(_restore, "sample_parameters", spy)
    result = marco.deblur(scene().observed)
    assert result.converged
    fit, thetas = seen.values()
    free = fit.marginal.prior.free

    white = np.random.default_rng(0).standard_t(12, (6000, len(free)))
    points = np.tile(fit.mode.theta, (len(white), 1))
    points[:, free] += white @ np.linalg.cholesky(np.linalg.inv(fit.mode.information)).T
    heights = np.concatenate([fit.marginal.values(batch) for batch in np.split(points, 200)])
    points, thetas = points[:, free], thetas[..., free]
    weights = special.softmax(heights + 6.5 * np.log1p(white**2 / 12).sum(axis=1))
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    error = np.sqrt(np.sum(weights**2) + 1 / marco.diagnose(thetas).ess_bulk)
    assert np.all(abs(thetas.mean(axis=(0, 1)) - mean) < 4 * error * sd)
    assert np.all(abs(thetas.std(axis=(0, 1)) / sd - 1) < 4 * error)
    assert result.parameters["s2"]["mean"] == pytest.approx(np.exp(thetas[..., 1]).mean())


@pytest.mark.slow
def test_the_chains_converge_on_a_grey_scene_from_a_colour_camera():
    noise = NOISE_SD * np.random.default_rng(0).standard_normal((96, 96, 3))
    assert marco.deblur(scene().observed[..., None] * [1, 0.8, 0.6] + noise).converged


@pytest.mark.usefixtures("without_chains")
class TestAroundTheChains:
    @pytest.mark.parametrize(
        "case",
        [CASES[6], CASES[8], *(pytest.param(CASES[i], marks=pytest.mark.whole) for i in (0, 4, 9))],
        ids=str,
    )
    def test_photographs_meet_the_accuracy_targets(self, case):
        given = scenes.observe(scenes.photograph(case.photograph, case.colour), case)
        result = marco.deblur(given.observed)
        np.testing.assert_allclose(means(result, "s1", "s2"), [case.s1, case.s2], rtol=0.15)
        assert result.parameters["rho"]["mean"] == pytest.approx(case.rho, abs=0.15)
        assert result.parameters["noise_sd"]["mean"] == pytest.approx(case.noise_sd, rel=0.1)
        assert scenes.gain(given, result.mean) > 1.5
        assert 0.9 < scenes.coverage(given, result.mean, result.std) < 0.99

    def test_the_borders_do_not_ring(self):
        ramp = np.linspace(0, 5, 160)  # opposite borders differ by many times the contrast
        given = scene(160)
        result = deblur_gaussian(given.observed + ramp)
        error = result.mean - given.truth - ramp
        rim = np.ones(error.shape, bool)
        rim[4:-4, 4:-4] = False
        assert error[rim].std() < (given.observed - given.truth)[rim].std()
        assert 0.9 < np.mean(abs(error[rim]) < 1.96 * result.std[rim]) < 0.995
        assert result.std[0, 80] > 1.03 * result.std[80, 80]

    def test_a_soft_and_finely_textured_photograph_is_covered(self):
        case = Case("chelsea", False, 252, 2.0, 2.0, 0.0, 0.003)
        given = scenes.observe(scenes.photograph(case.photograph, case.colour), case)
        result = marco.deblur(given.observed, blur="gaussian")
        assert scenes.coverage(given, result.mean, result.std) > 0.9

    @pytest.mark.parametrize(
        ("factor", "offset", "colour"), [(1e-6, 0, False), (3, 1e6, False), (1e6, -1e6, True)]
    )
    def test_scaling_the_values_scales_the_answer(self, factor, offset, colour):
        observed = scene(80, colour).observed
        plain, scaled = marco.deblur(observed), marco.deblur(factor * observed + offset)
        np.testing.assert_allclose((scaled.mean - offset) / factor, plain.mean, atol=1e-5)
        np.testing.assert_allclose(scaled.std / factor, plain.std, rtol=1e-4)
        names = ("s1", "s2", "rho", "prior_exponent", "noise_sd", "prior_sd")
        units = np.array([1, 1, 1, 1, factor, factor])
        np.testing.assert_allclose(means(scaled, *names) / units, means(plain, *names), rtol=1e-4)

    def test_grey_stored_as_rgba_is_grey_with_its_alpha_kept(self):
        grey = scene().observed
        alpha = np.random.default_rng(0).random(grey.shape)
        plain, stored = deblur_gaussian(grey), deblur_gaussian(np.dstack([grey, grey, grey, alpha]))
        np.testing.assert_allclose(stored.mean, np.dstack([plain.mean] * 3 + [alpha]), atol=1e-5)
        np.testing.assert_allclose(stored.std, np.dstack([plain.std] * 3 + [0 * alpha]), rtol=1e-4)
        assert stored.parameters["noise_sd"] == pytest.approx(plain.parameters["noise_sd"], 1e-4)

    def test_an_empty_channel_stays_empty(self):
        result = deblur_gaussian(scene(colour=True).observed * [1, 1, 0])
        assert max(abs(result.mean[..., 2]).max(), result.std[..., 2].max()) < 1e-9
        assert result.parameters["noise_sd"]["mean"] == pytest.approx(NOISE_SD, rel=0.05)

    def test_an_image_without_noise_is_restored(self):
        truth = motorcycle()[30:190, 100:260]
        blurred = ndimage.gaussian_filter(motorcycle(), (2, 3))[30:190, 100:260]
        result = marco.deblur(blurred)
        np.testing.assert_allclose(means(result, "s1", "s2"), [2, 3], rtol=0.1)
        assert scenes.gain(scenes.Scene(truth, blurred), result.mean) > 3

    def test_fixed_values_are_used_and_reported(self):
        given = scene(colour=True)
        known = BLUR | {"noise_sd": NOISE_SD, "prior_exponent": 1.3}
        result = marco.deblur(given.observed, **known)
        for name, value in (known | {"noise_sd_3": NOISE_SD}).items():
            spread = {"mean": value, "sd": 0, "q025": value, "q975": value}
            assert result.parameters[name] == spread | {"rhat": None, "ess": None, "fixed": True}
        too_narrow = known | {"s1": 0.9 * BLUR["s1"], "s2": 0.9 * BLUR["s2"]}
        softer = marco.deblur(given.observed, **too_narrow)
        assert np.diff(softer.mean, axis=1).std() < np.diff(result.mean, axis=1).std()

    def test_fixed_values_that_contradict_the_image_are_flagged(self):
        with pytest.warns(UserWarning, match="asked for does not fit"):
            marco.deblur(scene().observed[:48, :64], s1=7, s2=7, rho=0)

    def test_fixing_a_value_at_its_estimate_changes_little(self):
        observed = 100 * scene().observed
        free = marco.deblur(observed)
        names = (*BLUR, "noise_sd", "prior_sd", "prior_exponent")
        fixed = marco.deblur(observed, **dict(zip(names, means(free, *names), strict=True)))
        assert abs(fixed.mean - free.mean).max() < 0.2 * free.std.min()
        np.testing.assert_allclose(fixed.std, free.std, rtol=0.1)

    def test_draws_scatter_about_the_mean_by_the_sd(self):
        result = deblur_gaussian(scene(80, colour=True).observed)
        scores = np.array([(draw - result.mean) / result.std for draw in result.draws(12)])
        squares = np.mean(scores**2, axis=(1, 2, 3))
        assert abs(squares.mean() - 1) < 4 * squares.std(ddof=1) / np.sqrt(len(squares))

    def test_a_stack_gives_each_plane_its_own_result(self):
        planes = np.stack([scene(80).observed, scene(80).observed.T])
        _, second = deblur_gaussian(planes, planes=True)
        np.testing.assert_array_equal(second.mean, deblur_gaussian(planes[1]).mean)

    def test_the_seed_decides_the_result_and_the_input_is_left_alone(self):
        observed = scene().observed
        first, again, other = (marco.deblur(observed, seed) for seed in (1, 1, 2))
        np.testing.assert_array_equal(first.mean, again.mean)
        assert 0 < abs(first.mean - other.mean).max() < first.std.min()
        np.testing.assert_array_equal(observed, scene().observed)
