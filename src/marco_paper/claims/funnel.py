"""The paper's statements about its funnel experiments.

A round figure stands for whatever rounds to it: "twice" is 1.5 to 2.5, "3 to 4 times" 2.5 to 4.5,
and "two orders of magnitude" 10^1.5 to 10^2.5.
"""

import numpy as np

from marco_paper.claims.evidence import PAPER_DIMS, PAPER_SIGMAS, ClaimEvidence
from marco_paper.claims.timed import Times
from marco_paper.claims.verdicts import (
    ALL,
    MOST,
    POOLED,
    Claims,
    Finding,
    count,
    gain,
    number,
    span,
    speed_up,
)
from marco_paper.samplers import RHAT_LIMIT, SAMPLERS

DEMONSTRATION, SCALING = Claims("funnel", MOST), Claims("scaling", POOLED)
# [sigma, dim]: the cells of the joint sampler that the paper's table marks.
PAPER_DAGGERS = np.array([[0, 0, 1, 1], [1, 1, 1, 1], [1, 1, 1, 0]], dtype=bool)


def _x_and_y(evidence: ClaimEvidence, sampler: str, metric: str) -> np.ndarray:
    return np.array([evidence.value("funnel", f"{v}_{metric}", sampler=sampler) for v in "xy"])


def _over_joint(evidence: ClaimEvidence, metric: str) -> np.ndarray:
    marginalised = np.array([_x_and_y(evidence, name, metric) for name in ("oneblock", "marco")])
    return marginalised / _x_and_y(evidence, "joint", metric)


def _over_oneblock(evidence: ClaimEvidence, metric: str) -> float:
    return _x_and_y(evidence, "marco", metric)[0] / _x_and_y(evidence, "oneblock", metric)[0]


def _mean_ess(evidence: ClaimEvidence, sampler: str) -> np.ndarray:
    return evidence.cells(sampler, "x_ess_min").mean(axis=-1)


def daggers(evidence: ClaimEvidence, sampler: str) -> np.ndarray:
    return evidence.cells(sampler, "rhat_max").max(axis=-1) > RHAT_LIMIT


@DEMONSTRATION.add(
    "One-block and MarCo have the same y-chain",
    paper="identical ESS of y",
    rule="R-hat and a positive ESS of y exactly equal",
    over=ALL,
)
def same_y_chain(evidence: ClaimEvidence) -> Finding:
    oneblock, marco = (
        np.array([evidence.value("funnel", column, sampler=name) for column in ("y_ess", "y_rhat")])
        for name in ("oneblock", "marco")
    )
    measured = f"ESS {number(oneblock[0])} and {number(marco[0])}"
    return Finding(measured, (oneblock == marco) & (marco > 0)).following("ESS of y", marco[0])


@DEMONSTRATION.add(
    "The joint sampler has not converged, and the other two have",
    paper="daggers on the joint's row",
    rule="joint's R-hat > 1.01 and the others' ≤ 1.01, for x and y",
)
def funnel_rhat(evidence: ClaimEvidence) -> Finding:
    joint = _x_and_y(evidence, "joint", "rhat")
    others = np.concatenate([_x_and_y(evidence, name, "rhat") for name in ("oneblock", "marco")])
    measured = f"joint {span(joint, 4)}; others {span(others, 4)}"
    finding = Finding(measured, np.r_[joint > RHAT_LIMIT, others <= RHAT_LIMIT])
    return finding.following("joint's least R-hat", joint.min())


@DEMONSTRATION.add("ESS of x, MarCo over one-block", paper="about 2×", rule="1.5 to 2.5")
def funnel_ess_ratio(evidence: ClaimEvidence) -> Finding:
    return gain(_over_oneblock(evidence, "ess"), 1.5, 2.5)


@DEMONSTRATION.add(
    "ESS per second of x, MarCo over one-block", paper="3 to 4×", rule="2.5 to 4.5 (timed)"
)
def funnel_ess_per_second_ratio(evidence: ClaimEvidence) -> Finding:
    ratio = _over_oneblock(evidence, "ess_per_sec")
    finding = speed_up(ratio, 2.5, 4.5, evidence.column("funnel", "device"))
    return Times(evidence, "funnel", "total_seconds", ("oneblock", "marco")).ratio(finding, ratio)


@DEMONSTRATION.add(
    "ESS, one-block and MarCo over the joint sampler",
    paper="two orders of magnitude",
    rule="32 to 316, for x and y",
)
def funnel_ess_over_joint(evidence: ClaimEvidence) -> Finding:
    return gain(_over_joint(evidence, "ess"), 32, 316)


@DEMONSTRATION.add(
    "ESS per second, one-block and MarCo over the joint sampler",
    paper="two orders of magnitude",
    rule="32 to 316, for x and y (timed)",
)
def funnel_ess_per_second_over_joint(evidence: ClaimEvidence) -> Finding:
    ratios = _over_joint(evidence, "ess_per_sec")
    finding = speed_up(ratios, 32, 316, evidence.column("funnel", "device"))
    return Times(evidence, "funnel", "total_seconds", SAMPLERS).ratio(finding, ratios)


@SCALING.add("MarCo has the highest minimum ESS of x", paper="in every cell", rule="all 12 cells")
def scaling_best(evidence: ClaimEvidence) -> Finding:
    rival = np.maximum(_mean_ess(evidence, "joint"), _mean_ess(evidence, "oneblock"))
    best = _mean_ess(evidence, "marco") > rival
    return Finding(f"{count(best)} cells", best).following("cells", best.sum())


def _in_every_cell(evidence: ClaimEvidence, rival: str, low: float, high: float) -> Finding:
    ratios = _mean_ess(evidence, "marco") / _mean_ess(evidence, rival)
    finding = gain(ratios, low, high)
    return finding._replace(measured=f"{finding.measured}; {count(finding.held)} cells in range")


@SCALING.add(
    "Minimum ESS of x, MarCo over one-block", paper="about 2×", rule="1.5 to 2.5 in all 12 cells"
)
def scaling_ess_ratio(evidence: ClaimEvidence) -> Finding:
    return _in_every_cell(evidence, "oneblock", 1.5, 2.5)


@SCALING.add(
    "Minimum ESS of x, MarCo over the joint sampler",
    paper="2 to 3 orders of magnitude",
    rule="32 to 3,162 in all 12 cells",
)
def scaling_ess_over_joint(evidence: ClaimEvidence) -> Finding:
    return _in_every_cell(evidence, "joint", 32, 3162)


@SCALING.add(
    "The joint sampler gets worse as either d or σ grows",
    paper="Section 6.2",
    rule="ESS lower at d = 256 than 4 for each σ, and at σ = 3 than 1 for each d",
)
def scaling_fragility(evidence: ClaimEvidence) -> Finding:
    ess = _mean_ess(evidence, "joint")
    lower = np.r_[ess[:, -1] < ess[:, 0], ess[-1] < ess[0]]
    finding = Finding(f"lower in {count(lower)} comparisons", lower)
    return finding.following("comparisons", lower.sum())


@SCALING.add(
    "The cells where some seed has R-hat > 1.01",
    paper="9 of the joint's 12, and no other",
    rule="the same cells",
)
def scaling_daggers(evidence: ClaimEvidence) -> Finding:
    joint = daggers(evidence, "joint")
    others = np.array([daggers(evidence, name) for name in ("oneblock", "marco")])
    measured = f"{count(joint)}, and {others.sum() or 'no'} other"
    if differences := [
        f"({PAPER_SIGMAS[i]}, {PAPER_DIMS[j]})" for i, j in np.argwhere(joint != PAPER_DAGGERS)
    ]:
        measured += f"; the joint's differ at (σ, d) = {', '.join(differences)}"
    finding = Finding(measured, (joint == PAPER_DAGGERS) & ~others.any(axis=0))
    return finding.following("joint's cells", joint.sum())
