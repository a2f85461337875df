"""The second part's settings, verdicts and prose follow their inputs."""

import itertools

import pytest
import yaml
from workflow.support import ROOT, SCHEMA, configured

from marco_paper.beyond import presentation
from marco_paper.beyond.names import EXPERIMENTS
from marco_paper.claims import beyond, table
from marco_paper.claims.evidence import ClaimEvidence
from marco_paper.config import load_config
from marco_paper.errors import StudyError
from marco_paper.files import read_json, write_json
from marco_paper.manuscript.render import render

RELEASED = ROOT / "tests/compatibility/023de4f"
FLIPS = {
    "refinement_marco": ("tomography", "sampler == 'iterative' and side == 32", "y_ess", 400),
    "refinement_gibbs": ("tomography", "sampler == 'gibbs' and side == 32", "y_ess", 300),
    "refinement_gain": ("tomography", "sampler == 'spectral' and side == 16", "y_ess", 600),
    "refinement_exact": ("tomography", "sampler == 'gibbs' and seed == 1", "y_error_in_mcse", 5),
    "uncorrected_biased": ("inexact", "ingredient == 'solver' and level == 0.1", "y_bias", 0.5),
    "corrected_exact": ("inexact", "sampler == 'corrected' and seed == 1", "y_ess", 0),
    "laplace_biased": ("counts", "observations == 2", "scale_bias", -0.9),
    "laplace_recovers": ("counts", "observations == 8", "scale_bias", 2),
    "quadrature_exact": ("counts", "sampler == 'quadrature'", "y_error_in_mcse", 4.5),
    "transport_exact": ("robust", "sampler == 'transport' and seed == 1", "y_error_in_mcse", 4.5),
}


@pytest.fixture
def tables():
    """Invented runs, of which every claim holds."""
    usual = {"draws": 1000, "seconds": 2.0, "cpu_wait_per_sec": 0.0, "device": "one CPU"}
    usual |= dict.fromkeys(["y_rhat", "x_rhat", "y_error_in_mcse", "scale_ratio"], 1.0)
    usual |= dict.fromkeys(["y_ess", "x_ess_min", "x_ess_median", "exact_values"], 900)
    usual |= dict.fromkeys(["y_bias", "x_bias", "scale_bias"], 0.03)
    cases = {
        "tomography": [{"side": 16}, {"side": 32}],
        "inexact": [
            {"ingredient": name, "level": level, "log_density_error": level}
            for name, level in itertools.product(["solver", "surrogate"], [0.1, 0.01])
        ],
        "counts": [{"observations": 2}, {"observations": 8}],
        "robust": [{"observations": 4, "groups": 200}],
    }
    own = {
        "transport": lambda case: {"route": "transport"},
        "gibbs": lambda case: {"y_ess": 100_000 / case["side"] ** 2},
        "uncorrected": lambda case: {"y_bias": 30 * case["level"]},
        "laplace": lambda case: {"scale_bias": -6 / case["observations"], "scale_ratio": 0.75},
    }
    return {
        name: presentation.table(
            [
                {"sampler": sampler, "seed": seed} | case | usual | own.get(sampler, dict)(case)
                for sampler, seed, case in itertools.product(samplers, [0, 1], cases[name])
            ]
        )
        for name, samplers in EXPERIMENTS.items()
    }


def judged(tables, smoke=False):
    return {row["id"]: row for row in table.judged(ClaimEvidence(tables, {"smoke": smoke}))}


def change(tables, name, rows, column, value):
    tables[name][column] = tables[name][column].mask(tables[name].eval(rows), value)


@pytest.mark.parametrize("claim", [claim.id for claim in (*beyond.CLAIMS, *beyond.ROBUST)])
def test_a_verdict_flips_when_its_input_does(claim, tables):
    assert (judged(tables)[claim]["verdict"], judged(tables)[claim]["source"]) == (
        "reproduced",
        "ours",
    )
    assert not judged(tables, smoke=True)[claim]["tested"]
    change(tables, *FLIPS[claim])
    assert judged(tables)[claim]["tested"] and judged(tables)[claim]["verdict"] == "not reproduced"


@pytest.fixture
def prose(tables, tmp_path):
    def fill():
        write_json(tmp_path / "values.json", presentation.values(tables))
        claims = table.section_values(list(judged(tables).values()))
        shared = {"config": configured(), "results": {"beyond": {}, "claims": claims}}
        values = read_json(tmp_path / "values.json") | shared
        return " ".join(render(ROOT / "paper/sections/68_beyond.tex.j2", values).split())

    return fill


def test_the_prose_follows_the_data(tables, prose):
    for phrase in ("on every grid holds.", "that it is exact holds", r"{25}\% too small"):
        assert phrase in prose()
    assert "unconverged" not in prose() and "busymachine" not in prose()
    change(tables, *FLIPS["refinement_gain"])
    change(tables, "inexact", "sampler == 'corrected'", "y_error_in_mcse", 9)
    change(tables, "counts", "sampler == 'laplace'", "scale_ratio", 1.1)
    change(tables, "counts", "seed == 1", "seconds_contended", 1)
    change(tables, "tomography", "sampler == 'gibbs' and side == 32 and seed == 1", "y_rhat", 1.1)
    for phrase in ("grid holds in part.", "it is exact fails", r"{10}\% too large", "busymachine"):
        assert phrase in prose()
    assert prose().count("unconverged") == 1
    assert "not every Gibbs run converged" in judged(tables)["refinement_gain"]["measured"]


def test_the_table_of_theorems_lists_the_transport_route_only_if_it_ran(tables, prose):
    assert "Transport &" in prose() and "then takes its" in prose()
    change(tables, "robust", "sampler == 'transport'", "route", "direct")
    assert "took the direct route" in prose()
    assert not judged(tables)["transport_exact"]["tested"]
    del tables["robust"]
    assert "Transport &" not in prose() and "transport_exact" not in judged(tables)


def test_one_grid_tests_no_claim_about_refinement(tables, prose):
    tables["tomography"] = tables["tomography"].query("side == 16")
    assert "not slowed by refinement is not tested here" in prose()


def test_a_config_of_the_release_gets_the_shipped_sizes_and_smoke_shrinks_them():
    assert load_config(RELEASED / "config.yaml", {}, SCHEMA)["beyond"] == configured()["beyond"]
    smoke = yaml.safe_load((RELEASED / "smoke.yaml").read_bytes())
    for path in (RELEASED / "config.yaml", ROOT / "config.yaml"):
        assert load_config(path, smoke, SCHEMA)["beyond"]["tomography"]["sides"] == [8, 12]
    mine = configured(smoke=True, **{"beyond.tomography.sides": [16, 32, 64]})["beyond"]
    assert mine["tomography"] == {"sides": [16, 32, 64], "draws": 40}


def test_a_wrong_setting_is_named():
    with pytest.raises(StudyError, match=r"`beyond\.tomography\.side` is not a setting"):
        configured(**{"beyond.tomography.side": 128})
