"""A verdict follows all the replicates, by the claim's own rule."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from marco_paper.claims import table
from marco_paper.claims._figure import verdicts_figure

CROSSED = [("camera", 128, 1), ("coins", 128, 0), ("coins", 128, 1)]  # beside camera's seed 0


def with_ratios(evidence, replicates, ratios):
    """Further replicates like the first, but for MarCo's gain over one-block."""
    further = {"blur": [], "pixels": []}
    for (image, size, seed), ratio in zip(replicates, ratios, strict=True):
        for name, rows in further.items():
            untimed = evidence.tables[name].filter(regex="^(?!.*sec)")
            rows.append(untimed.assign(image=image, size=size, seed=seed))
        further["pixels"][-1].loc[1, "marco_ess_ratio"] = ratio
    return replace(evidence, further={name: pd.concat(rows) for name, rows in further.items()})


def row_of(claim, evidence):
    return next(row for row in table.judged(evidence) if row["id"] == claim)


@pytest.mark.parametrize(
    ("ratios", "verdict", "outcome", "held", "differs"),
    [
        ([2.4, 2.6, 2.7], "reproduced", "as stated", 4, ""),
        ([2.4, 2.6, 9.0], "reproduced", "as stated", 3, "seeds and images"),
        ([2.4, 9.0, 9.0], "not reproduced", "exceeded", 2, "images"),
        ([1.0, 2.4, 1.0], "not reproduced", "in part", 2, "seeds"),
    ],
)
def test_a_claim_must_hold_in_over_half(evidence, ratios, verdict, outcome, held, differs):
    row = row_of("pixel_ess_ratio", with_ratios(evidence, CROSSED, ratios))
    assert (row["verdict"], row["outcome"], row["differs_between"]) == (verdict, outcome, differs)
    assert (row["held"], row["replicates"], row["share"]) == (held, 4, held / 4)
    every = [2.5, *ratios]
    assert [row["low"], row["median"], row["high"]] == list(np.quantile(every, [0, 0.5, 1]))


def test_the_others_outvote_a_first_replicate_that_misses(evidence):
    found = with_ratios(evidence, CROSSED, [2.5] * 3)
    found.tables["pixels"].loc[1, "marco_ess_ratio"] = 1.0
    row = row_of("pixel_ess_ratio", found)
    assert (row["verdict"], row["measured"]) == ("reproduced", "1.00×")


def test_a_gap_in_one_replicate_never_passes(evidence):
    row = row_of("pixel_ess_ratio", with_ratios(evidence, CROSSED, [2.5, np.nan, 2.5]))
    assert not row["tested"] and row["measured"].endswith("(seed 0 of coins)")


def test_times_are_the_first_replicates_and_say_nothing_of_a_small_one(evidence):
    found = with_ratios(evidence, [("camera", 128, 1), ("camera", 32, 1)], [2.6, 1.0])
    timed = row_of("pixel_ess_per_second_ratio", found)
    assert (timed["replicates"], timed["high"]) == (2, pytest.approx(2.6 * 52.5 / 37.8))
    assert row_of("pixel_ess_ratio", found)["differs_between"] == "sizes"
    assert row_of("timings", found)["replicates"] is None


def test_small_replicates_are_shown_and_have_no_vote_where_the_size_matters(evidence):
    found = with_ratios(evidence, [("coins", 32, 1), ("coins", 32, 2)], [1.0, 1.0])
    found.further["pixels"].loc[0, "ess_median"] = 1000.0
    row = row_of("pixel_ess_over_joint", found)
    assert (row["verdict"], row["held"], row["differs_between"]) == ("reproduced", 1, "sizes")
    row = row_of("pixel_ess_ratio", found)
    assert (row["verdict"], row["differs_between"]) == (
        "not reproduced",
        "seeds or images or sizes",
    )


def test_a_claim_of_exactness_must_hold_in_all(evidence):
    rows = evidence.tables["funnel"].filter(regex="^(?!.*sec|device)")
    further = pd.concat([rows.assign(seed=1), rows.assign(seed=2, y_ess=[150, 15_000, 15_001])])
    found = replace(evidence, further={"funnel": further})
    row = row_of("same_y_chain", found)
    assert (row["verdict"], row["held"], row["differs_between"]) == ("not reproduced", 2, "seeds")
    assert row_of("funnel_ess_per_second_ratio", found)["median"] == pytest.approx(3.5)


def test_the_scaling_study_is_judged_on_its_averages_and_shows_each_seed(evidence):
    runs = evidence.tables["scaling"]
    runs.loc[runs.eval("sampler == 'oneblock' and seed < 3"), "x_ess_min"] = 11_900
    evidence.tables["scaling"] = pd.concat([runs, runs.query("seed == 4").assign(seed=5)])
    row = row_of("scaling_ess_ratio", evidence)
    assert (row["verdict"], row["held"], row["replicates"]) == ("reproduced", 3, 6)


def test_the_figure_stars_the_claims_whose_replicates_disagree(evidence):
    rows = table.judged(with_ratios(evidence, CROSSED, [2.4, 2.6, 9.0]))
    texts = [text.get_text() for text in verdicts_figure(rows).axes[0].texts]
    starred = [texts[place - 1] for place, text in enumerate(texts) if text == "* 3 of 4"]
    assert starred == [
        "Pixel ESS, MarCo over one-block",
        "Pixel ESS per second, MarCo over one-block",
    ]
