"""Each warning fires when it should, and not on a good image."""

import numpy as np
import pytest
from support.pictures import BLUR, motorcycle, scene, through_jpeg

import marco
from marco.imaging.model.fitting import _mcmc
from marco_paper.restoration.scenes import gain


def noise(sd):
    return sd * np.random.default_rng(0).standard_normal((96, 96))


DOUBTFUL = {
    "sharp": (lambda: motorcycle()[:128, 100:228], "barely_identified", "looks sharp"),
    "pure-noise": (lambda: noise(1), "barely_identified", "featureless"),
    "plain-ramp": (lambda: np.linspace(0, 1, 96) + noise(0.01), "barely_identified", "featureless"),
    "heavy-jpeg": (lambda: through_jpeg(scene(128).observed, 20), "misfit", "JPEG"),
    "clipped": (lambda: np.minimum(1.6 * scene(128).observed, 1), "misfit", "clipped highlights"),
}
GOOD = {
    "grey": lambda: scene(160).observed,
    "colour": lambda: scene(128, colour=True).observed,
    "light-jpeg": lambda: through_jpeg(scene(128).observed, 98),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", DOUBTFUL)
def test_a_doubtful_image_is_flagged(without_chains, few_probes, case):
    image, kind, words = DOUBTFUL[case]
    with pytest.warns(UserWarning) as issued:
        result = marco.deblur(image())
    assert words in result.warnings[kind]
    assert [str(warning.message) for warning in issued] == list(result.warnings.values())
    assert result.unreliable[image() == 1].all() or case != "clipped"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", GOOD)
def test_a_good_image_is_not(without_chains, case):
    result = marco.deblur(GOOD[case]())
    assert result.warnings == {}
    assert result.converged


def test_a_blur_that_was_given_is_not_called_unidentified(without_chains):
    assert marco.deblur(noise(1), **BLUR).warnings == {}


def test_an_ordinary_jpeg_is_still_restored(without_chains):
    given = scene(160, colour=True)
    with pytest.warns(UserWarning, match="JPEG"):
        result = marco.deblur(through_jpeg(given.observed, 85))
    assert result.parameters["s2"]["mean"] == pytest.approx(BLUR["s2"], rel=0.2)
    assert gain(given, result.mean) > 1


def test_short_chains_are_flagged(monkeypatch):
    monkeypatch.setattr(_mcmc, "DRAWS", 20)
    with pytest.warns(marco.ConvergenceWarning, match="did not converge") as issued:
        result = marco.deblur(scene().observed)
    assert not result.converged
    assert list(result.warnings) == ["not_converged"]
    assert len(issued) == 1
