"""The manuscript's prose follows the data."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from marco_paper.calibration import section as calibration
from marco_paper.calibration import simulate
from marco_paper.claims import errata, table
from marco_paper.files import read_json, write_json
from marco_paper.manuscript.render import render
from marco_paper.runs import Run
from marco_paper.theory import section as theory

SECTIONS = Path(__file__).parents[3] / "paper/sections"


@pytest.fixture
def prose(evidence, tmp_path):
    def fill(name, values, **results):
        write_json(tmp_path / "values.json", values)
        results["deblurring"] = {
            "timings": {"marco": {"acceptance": 0.5}},
            "pixels": {"oneblock": {"marco_ess_ratio": 2.9}},
        }
        given = read_json(tmp_path / "values.json") | {
            "config": evidence.config,
            "results": results,
        }
        return " ".join(render(SECTIONS / f"{name}.tex.j2", given).split())

    return fill


def calibration_values(ranks=None, photograph_error=30.0, rhat=1.0):
    uniform = np.tile(np.arange(200) % 20, (8, 1))
    header = {"size": 8, "replicates": 200, "warmup": 9, "thinning": 9, "kept": 19}
    curves = {"oneblock": uniform, "too_wide": uniform // 2, "wrong_y": uniform}
    curves["marco"] = uniform if ranks is None else ranks(uniform)
    rng = np.random.default_rng(0)
    arrays = {
        "sharp": simulate.draw_images(rng, 1, 64)[0],
        "true_y": np.zeros(3),
        "y": rng.standard_normal((2, 50, 3)),
        "rhat": np.ones(3),
    }
    study = pd.DataFrame({"sampler": "marco", "mean": [0, photograph_error, 0], "sd": 1.0})
    recovery = calibration.recovery_values(
        Run({}, arrays), Run({}, arrays), study.assign(rhat=rhat)
    )
    run = Run(header | {"excess_variance": 0.2}, curves)
    return calibration.calibration_values(run) | {"recovery": recovery}


def test_the_theory_section_says_when_a_check_fails(prose, tables):
    good = prose("50_theory", theory.values(tables))
    broken = copy.deepcopy(tables)
    broken["peskun"][["smallest_excess", "oneblock_distance_error"]] = [-0.1, 0.1]
    broken["transitions"]["p_value"] = 0.0
    bad = prose("50_theory", theory.values(broken))
    for phrase in ("tierney1998} holds", "it ties with", "none is rejected"):
        assert phrase in good
        assert phrase not in bad
    assert "fails" not in good
    assert r"predicts \ensuremath{3.00}" in good
    assert "tierney1998} fails" in bad


def test_the_calibration_section_follows_the_ranks(prose):
    good = prose("60_calibration", calibration_values())
    assert "Both samplers stay inside" in good
    assert "the test cannot see it" in good  # of the control whose ranks are uniform here
    bad = prose("60_calibration", calibration_values(ranks=lambda uniform: uniform // 2))
    assert "Both samplers stay inside" not in bad
    assert "MarCo leaves the band for 8 of the 8" in bad


@pytest.mark.parametrize(
    ("error", "rhat", "blamed"), [(30.0, 1.0, True), (1.0, 1.0, False), (30.0, 1.2, False)]
)
def test_the_model_is_blamed_only_for_a_miss_by_converged_chains(prose, error, rhat, blamed):
    text = prose("60_calibration", calibration_values(photograph_error=error, rhat=rhat))
    assert ("the miss is the model's" in text) == blamed


def test_the_priors_power_falls_as_the_inverse_square():
    assert calibration_values()["recovery"]["prior_draw"]["slope"] == pytest.approx(-1.8, abs=0.3)


def test_the_claims_section_counts_untested_claims_apart(prose, evidence):
    text = prose("70_claims", table.section_values(table.judged(evidence)))
    assert "39 are reproduced, 3 are not" in text
    assert "could not test" not in text
    assert "e-9" not in text
    assert text.count(r"\par(contradicted)") == 3
    evidence.config["sampling"]["chains"] = 2
    text = prose("70_claims", table.section_values(table.judged(evidence)))
    assert "17 are reproduced, 3 are not" in text
    assert "could not test the other 22" in text
    assert text.count(r"\par(not tested)") == 22


def test_the_errata_compare_only_what_the_run_allows(prose, evidence):
    def text():
        return prose("80_errata", errata.values(evidence), calibration=calibration_values())

    assert "We mark 9, and differ from it in 0" in text()
    assert "different devices" not in text()
    evidence.tables["scaling"] = evidence.tables["scaling"].query("dim < 256")
    evidence.tables["timings"].loc[0, "device"] = "a GPU"
    assert "cannot compare the two sets" in text()
    assert "different devices" in text()
