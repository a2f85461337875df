"""Every verdict follows its input, and nothing missing passes for a result."""

import numpy as np
import pandas as pd
import pytest

from marco_paper.claims import table
from marco_paper.claims.evidence import ClaimEvidence
from marco_paper.claims.verdicts import HARDWARE, NOT_REPRODUCED, REPRODUCED, judge, number
from marco_paper.errors import StudyError
from marco_paper.files import write_csv
from marco_paper.theory.store import save_tables

BY_ID = {claim.id: claim for claim in table.CLAIMS}
FALSE_IN_THE_PAPER = {"spectral_gap_strict", "funnel_potential", "funnel_log_concavity"}
FIRST, JOINT, ONEBLOCK, MARCO = (
    "index == 0",
    *(f"sampler == '{name}'" for name in ("joint", "oneblock", "marco")),
)
ONE_CELL = " and sigma == 3 and dim == 64"

# A claim -> the table, rows and new values that flip its verdict.
FLIPS = {
    "reversibility": ("kernels", FIRST, {"reversibility_error": 1e-8}),
    "variance_bound": ("kernels", FIRST, {"variance_over_bound": 1.001}),
    "gap_mixing_bound": ("kernels", FIRST, {"mixing_time": 11, "mixing_time_bound": 10}),
    "factorisation": ("peskun", FIRST, {"factorisation_error": 1e-8}),
    "total_variation": ("peskun", FIRST, {"marco_distance_error": 1e-8}),
    "mixing_time": ("peskun", FIRST, {"marco_mixing_time": 1}),
    "isoperimetry": ("conditioning", FIRST, {"marginal_psi": 1.5}),
    "hessian_identity": ("hessian", FIRST, {"estimate": 100}),
    "curvature": ("conditioning", FIRST, {"marginal_m": 0.99}),
    "condition_number": ("conditioning", FIRST, {"marginal_L": 1001, "marginal_m": 1}),
    "warm_start": ("warm_start", FIRST, {"marginal": 100}),
    "mixing_bound": ("conditioning", FIRST, {"marginal_L": 1e6}),
    "mixing_growth": ("mixing", JOINT + " and dimension == 1024", {"measured": 5000}),
    "peskun_order": ("peskun", FIRST, {"smallest_excess": -1e-8}),
    "spectral_gap": ("peskun", FIRST, {"gap_ratio": 0.999}),
    "spectral_gap_strict": ("refinement", "target == 'funnel'", {"gap_ratio": 1.02}),
    "asymptotic_variance": ("peskun", FIRST, {"largest_variance_ratio": 1.001}),
    "funnel_potential": ("potentials", "version == 'printed'", {"mass": 1, "y_mean": 0}),
    "funnel_condition": ("funnel_hessian", "x == 0 and y == 3", {"largest": 1}),
    "funnel_log_concavity": ("funnel_hessian", "smallest < 0", {"smallest": 0}),
    "joint_rhat": ("blur", FIRST, {"rhat": 1.009}),
    "blur_ess": ("blur", FIRST, {"ess": 9001}),
    "blur_ess_per_second": ("blur", FIRST, {"ess_per_sec": 431}),
    "pixel_ess": ("pixels", MARCO, {"ess_median": 30_399}),
    "pixel_ess_over_joint": ("pixels", JOINT, {"ess_median": 400}),
    "pixel_mcse": ("pixels", MARCO, {"mcse_median": 6e-4}),
    "pixel_ess_ratio": ("pixels", ONEBLOCK, {"marco_ess_ratio": 2.76}),
    "pixel_ess_per_second_ratio": ("pixels", ONEBLOCK, {"marco_ess_per_sec_ratio": 0.9}),
    "timings": ("timings", MARCO, {"total_seconds": 28}),
    "timing_order": ("timings", MARCO, {"total_seconds": 44}),
    "conditional_time_ratio": ("timings", MARCO, {"conditional_seconds": 32}),
    "same_y_chain": ("funnel", MARCO, {"y_ess": 15_000.01}),
    "funnel_rhat": ("funnel", ONEBLOCK, {"x_rhat": 1.011}),
    "funnel_ess_ratio": ("funnel", ONEBLOCK, {"x_ess": 11_900}),
    "funnel_ess_per_second_ratio": ("funnel", ONEBLOCK, {"x_ess_per_sec": 36_000}),
    "funnel_ess_over_joint": ("funnel", JOINT, {"y_ess": 500}),
    "funnel_ess_per_second_over_joint": ("funnel", JOINT, {"y_ess_per_sec": 11_000}),
    "scaling_best": ("scaling", ONEBLOCK + ONE_CELL, {"x_ess_min": 30_001}),
    "scaling_ess_ratio": ("scaling", ONEBLOCK + ONE_CELL, {"x_ess_min": 11_900}),
    "scaling_ess_over_joint": ("scaling", JOINT + ONE_CELL, {"x_ess_min": 9}),
    "scaling_fragility": ("scaling", JOINT + ONE_CELL, {"x_ess_min": 300}),
    "scaling_daggers": ("scaling", JOINT + ONE_CELL, {"rhat_max": 1}),
}


def change(evidence, name, rows, values):
    found = evidence.tables[name]
    for column, value in values.items():
        found[column] = found[column].mask(found.eval(rows), value)


def verdict(claim, evidence):
    return judge(BY_ID[claim], evidence).verdict


def test_every_claim_has_its_own_id_and_a_flip():
    assert list(FLIPS) == [claim.id for claim in table.CLAIMS]


@pytest.mark.parametrize("claim", FLIPS)
def test_a_verdict_flips_when_its_input_does(claim, evidence):
    before, after = REPRODUCED, HARDWARE if claim.startswith("timing") else NOT_REPRODUCED
    if claim in FALSE_IN_THE_PAPER:
        before, after = after, before
    assert verdict(claim, evidence) == before
    change(evidence, *FLIPS[claim])
    assert verdict(claim, evidence) == after


@pytest.mark.parametrize("claim", FLIPS)
def test_a_missing_value_column_or_table_is_never_reproduced(claim, evidence):
    name, rows, values = FLIPS[claim]
    change(evidence, name, rows, dict.fromkeys(values, np.nan))
    whole = evidence.tables[name]
    for damaged in (whole, whole.drop(columns=list(values)), whole[:0], pd.DataFrame()):
        found = judge(
            BY_ID[claim], ClaimEvidence({**evidence.tables, name: damaged}, evidence.config)
        )
        assert (found.verdict, found.tested) == (NOT_REPRODUCED, False)
        assert found.measured.startswith("not tested")


def test_a_speed_up_of_another_size_depends_on_the_hardware(evidence):
    change(evidence, "pixels", ONEBLOCK, {"marco_ess_per_sec_ratio": 7})
    assert verdict("pixel_ess_per_second_ratio", evidence) == HARDWARE


def test_times_from_different_devices_are_not_compared(evidence):
    change(evidence, "timings", MARCO, {"device": "a GPU"})
    for claim in ("pixel_ess_per_second_ratio", "timing_order", "conditional_time_ratio"):
        assert verdict(claim, evidence) == HARDWARE


def test_other_settings_test_none_of_the_experiments(evidence):
    evidence.config["sampling"]["draws"] = 100
    for row in table.judged(evidence):
        assert row["tested"] == (row["experiment"] == "theory")
        assert row["tested"] or row["verdict"] == NOT_REPRODUCED


def test_another_image_size_leaves_the_funnels_claims_alone(evidence):
    evidence.config["deblurring"]["size"] = 64
    assert verdict("pixel_ess_ratio", evidence) == NOT_REPRODUCED
    assert verdict("funnel_ess_ratio", evidence) == REPRODUCED


@pytest.mark.parametrize("kept", ["dim < 256", "index % 5 == 0"])
def test_a_smaller_scaling_study_proves_nothing_of_every_cell(kept, evidence):
    evidence.tables["scaling"] = evidence.tables["scaling"].query(kept)
    assert not any(r["tested"] for r in table.judged(evidence) if r["experiment"] == "scaling")


def test_a_stuck_baseline_is_no_gain_of_the_stated_size(evidence):
    change(evidence, "funnel", JOINT, {"x_ess": 0, "x_rhat": np.inf})
    assert verdict("funnel_ess_over_joint", evidence) == NOT_REPRODUCED
    assert verdict("funnel_rhat", evidence) == REPRODUCED


def test_too_few_draws_do_not_confirm_the_hessian_identity(evidence):
    change(evidence, "hessian", "target == 'deblurring'", {"standard_error": 1e9})
    assert not judge(BY_ID["hessian_identity"], evidence).tested


def test_the_files_give_the_same_verdicts_and_a_damaged_one_is_named(evidence, tables, tmp_path):
    theory = tmp_path / "theory.npz"
    save_tables(theory, {}, tables)
    csvs = {name: [tmp_path / f"{name}.csv"] for name in evidence.tables.keys() - tables.keys()}
    for name, (path,) in csvs.items():
        write_csv(path, evidence.tables[name])
    rows = table.csv_rows(table.judged(table.read_evidence(theory, csvs, evidence.config)))
    pd.testing.assert_frame_equal(
        *map(pd.DataFrame, (rows, table.csv_rows(table.judged(evidence))))
    )
    assert list(rows[0])[:5] == ["id", "claim", "paper", "measured", "verdict"]

    csvs["pixels"][0].write_text("")
    with pytest.raises(StudyError, match=r"pixels\.csv is truncated or damaged"):
        table.read_evidence(theory, csvs, evidence.config)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (2.5, "2.50"),
        (31756.8, "31,757"),
        (999.7, "1,000"),
        (175.2, "175"),
        (3e-9, "3e-9"),
        (0, "0"),
    ],
)
def test_numbers_read_plainly(value, text):
    assert number(value) == text


@pytest.mark.parametrize(
    ("claim", "edit", "outcome"),
    [
        ("pixel_ess_ratio", ("pixels", ONEBLOCK, {"marco_ess_ratio": 2.5}), "as stated"),
        ("pixel_ess_ratio", ("pixels", ONEBLOCK, {"marco_ess_ratio": 4}), "exceeded"),
        ("pixel_ess_ratio", ("pixels", ONEBLOCK, {"marco_ess_ratio": 1}), "contradicted"),
        ("pixel_ess_ratio", ("pixels", ONEBLOCK, {"marco_ess_ratio": np.nan}), "not tested"),
        ("pixel_ess", ("pixels", MARCO, {"ess_median": 40_000}), "exceeded"),
        ("funnel_ess_over_joint", ("funnel", JOINT, {"y_ess": 10}), "exceeded"),
        ("scaling_ess_ratio", ("scaling", ONEBLOCK + ONE_CELL, {"x_ess_min": 9e3}), "exceeded"),
        ("scaling_ess_ratio", ("scaling", ONEBLOCK + ONE_CELL, {"x_ess_min": 3e4}), "in part"),
        ("scaling_best", ("scaling", ONEBLOCK, {"x_ess_min": 4e4}), "contradicted"),
        ("scaling_daggers", FLIPS["scaling_daggers"], "in part"),
        ("conditional_time_ratio", ("timings", MARCO, {"conditional_seconds": 5}), "exceeded"),
        ("conditional_time_ratio", ("timings", MARCO, {"conditional_seconds": 30}), "in part"),
        ("conditional_time_ratio", FLIPS["conditional_time_ratio"], "contradicted"),
        ("conditional_time_ratio", ("timings", MARCO, {"device": "a GPU"}), "not tested"),
        ("peskun_order", FLIPS["peskun_order"], "contradicted"),
    ],
)
def test_the_outcome_tells_the_kinds_of_miss_apart(evidence, claim, edit, outcome):
    change(evidence, *edit)
    rows = {row["id"]: row for row in table.csv_rows(table.judged(evidence))}
    assert rows[claim]["outcome"] == outcome


def timed_five_times(evidence):
    """Each time varied from 0.9 to 1.1 of its median, on an idle machine."""
    evidence.tables["funnel"]["total_seconds"] = 1.0
    for times in (evidence.tables["timings"], evidence.tables["funnel"]):
        for name in list(times.filter(like="_seconds")):
            times[f"{name}_low"], times[f"{name}_high"] = 0.9 * times[name], 1.1 * times[name]
        times[["repeats", "seconds_contended"]] = [5, 0]


def test_every_timed_claim_has_its_spread(evidence):
    timed_five_times(evidence)
    rows = {row["id"]: row for row in table.judged(evidence)}
    for row in rows.values():
        assert ("over 5 repeats" in row["measured"]) == row["rule"].endswith("(timed)")
    # 31.5 / 16.9, times 0.9 / 1.1 and its inverse.
    assert rows["conditional_time_ratio"]["measured"] == "1.86× (1.53 to 2.28× over 5 repeats)"


@pytest.mark.parametrize("sampler", [JOINT, MARCO])
def test_just_the_claims_that_rest_on_a_disturbed_time_depend_on_the_hardware(evidence, sampler):
    timed_five_times(evidence)
    for name in ("timings", "funnel"):
        change(evidence, name, sampler, {"seconds_contended": 1})
    rows = table.judged(evidence)
    expected = {row["id"] for row in rows if row["rule"].endswith("(timed)")}
    if sampler == JOINT:
        expected -= {"conditional_time_ratio", "pixel_ess_per_second_ratio"}
        expected -= {"funnel_ess_per_second_ratio"}
    assert {row["id"] for row in rows if row["verdict"] == HARDWARE} == expected
    assert {row["id"] for row in rows if "busy machine" in row["measured"]} == expected
