"""The paper's statements about its deblurring experiment.

A round figure stands for whatever rounds to it: 2.5 and 3.5 are given in halves, so ±0.25.
"""

import numpy as np

from marco_paper.claims.evidence import ClaimEvidence
from marco_paper.claims.timed import Times
from marco_paper.claims.verdicts import (
    MOST,
    ONCE,
    Claims,
    Finding,
    gain,
    number,
    span,
    speed_up,
    within,
)
from marco_paper.samplers import RHAT_LIMIT, SAMPLERS

CLAIMS = Claims("deblurring", MOST)


def _blur(evidence: ClaimEvidence, sampler: str, column: str) -> np.ndarray:
    parameters = ("log_s1", "log_s2", "atanh_rho")
    return np.array(
        [evidence.value("blur", column, sampler=sampler, parameter=name) for name in parameters]
    )


def _each(evidence: ClaimEvidence, table: str, column: str) -> np.ndarray:
    """The values of joint, one-block and MarCo."""
    samplers = ("joint", "oneblock", "marco")
    return np.array([evidence.value(table, column, sampler=name) for name in samplers])


def _times(evidence: ClaimEvidence, part: str, *samplers: str) -> Times:
    return Times(evidence, "timings", f"{part}_seconds", samplers or SAMPLERS)


def _devices(evidence: ClaimEvidence) -> np.ndarray:
    return _each(evidence, "timings", "device")


@CLAIMS.add(
    "The joint sampler has not converged on any blur parameter, and MarCo has on all",
    paper="daggers on the joint's R-hat",
    rule="joint's R-hat > 1.01 and MarCo's ≤ 1.01, for all three",
    full_size=True,
)
def joint_rhat(evidence: ClaimEvidence) -> Finding:
    joint, marco = (_blur(evidence, sampler, "rhat") for sampler in ("joint", "marco"))
    measured = f"joint {span(joint, 4)}; MarCo {span(marco, 4)}"
    finding = Finding(measured, (joint > RHAT_LIMIT) & (marco <= RHAT_LIMIT))
    return finding.following("joint's least R-hat", joint.min())


@CLAIMS.add(
    "MarCo's ESS exceeds the joint sampler's on every blur parameter",
    paper="larger",
    rule="ratio > 1 for all three",
)
def blur_ess(evidence: ClaimEvidence) -> Finding:
    ratios = _blur(evidence, "marco", "ess") / _blur(evidence, "joint", "ess")
    return Finding(f"{span(ratios)}×", ratios > 1).following("least ratio", ratios.min())


@CLAIMS.add(
    "MarCo's ESS per second exceeds the joint sampler's on every blur parameter",
    paper="larger",
    rule="ratio ≥ 1 for all three (timed)",
)
def blur_ess_per_second(evidence: ClaimEvidence) -> Finding:
    ratios = _blur(evidence, "marco", "ess_per_sec") / _blur(evidence, "joint", "ess_per_sec")
    finding = speed_up(ratios, 1, np.inf, _devices(evidence))
    return _times(evidence, "sampling", "joint", "marco").ratio(finding, ratios)


@CLAIMS.add(
    "MarCo's pixel ESS is near the number of draws",
    paper="near 32,000",
    rule="median within 5%",
)
def pixel_ess(evidence: ClaimEvidence) -> Finding:
    median = evidence.value("pixels", "ess_median", sampler="marco")
    finding = Finding(number(median), abs(median / 32_000 - 1) <= 0.05, exceeded=median > 32_000)
    return finding.following("ESS", median)


@CLAIMS.add(
    "One-block's pixel ESS is far above the joint sampler's",
    paper="orders of magnitude",
    rule="ratio of medians ≥ 32",
    full_size=True,
)
def pixel_ess_over_joint(evidence: ClaimEvidence) -> Finding:
    joint, oneblock, _ = _each(evidence, "pixels", "ess_median")
    return gain(oneblock / joint, 32, np.inf)


@CLAIMS.add(
    "Pixel MCSE is smallest for MarCo, then one-block",
    paper="that order",
    rule="the medians are in that order",
)
def pixel_mcse(evidence: ClaimEvidence) -> Finding:
    joint, oneblock, marco = _each(evidence, "pixels", "mcse_median")
    measured = f"one-block {number(oneblock / marco)}× MarCo's, joint {number(joint / marco)}×"
    finding = Finding(measured, [marco < oneblock, oneblock < joint])
    return finding.following("one-block's over MarCo's", oneblock / marco)


@CLAIMS.add("Pixel ESS, MarCo over one-block", paper="about 2.5×", rule="median 2.25 to 2.75")
def pixel_ess_ratio(evidence: ClaimEvidence) -> Finding:
    return gain(evidence.value("pixels", "marco_ess_ratio", sampler="oneblock"), 2.25, 2.75)


@CLAIMS.add(
    "Pixel ESS per second, MarCo over one-block",
    paper="about 3.5×",
    rule="median 3.25 to 3.75 (timed)",
)
def pixel_ess_per_second_ratio(evidence: ClaimEvidence) -> Finding:
    ratio = evidence.value("pixels", "marco_ess_per_sec_ratio", sampler="oneblock")
    finding = speed_up(ratio, 3.25, 3.75, _devices(evidence))
    return _times(evidence, "total", "oneblock", "marco").ratio(finding, ratio)


@CLAIMS.add(
    "Seconds of sampling for joint, one-block and MarCo",
    paper="43.2, 52.5, 37.8",
    rule="each within 25% (timed)",
    over=ONCE,
)
def timings(evidence: ClaimEvidence) -> Finding:
    seconds = _each(evidence, "timings", "total_seconds")
    ours = seconds / np.array([43.2, 52.5, 37.8])
    measured, close = ", ".join(map(number, seconds)), within(ours, 0.75, 1.25)
    finding = Finding(measured, close, hardware_could_explain=True, exceeded=ours < 1)
    return _times(evidence, "total").seconds(finding)


@CLAIMS.add(
    "MarCo is the quickest, then the joint sampler, then one-block",
    paper="that order",
    rule="that order (timed)",
    over=ONCE,
)
def timing_order(evidence: ClaimEvidence) -> Finding:
    joint, oneblock, marco = seconds = _each(evidence, "timings", "total_seconds")
    order = ", ".join(np.array(["joint", "one-block", "MarCo"])[seconds.argsort()])
    comparable = len(set(_devices(evidence))) == 1
    held = [marco < joint, joint < oneblock]
    finding = Finding(order, held, hardware_could_explain=True, comparable=comparable)
    return _times(evidence, "total", *np.array(SAMPLERS)[seconds.argsort()]).seconds(finding)


@CLAIMS.add(
    "Time drawing images, one-block over MarCo",
    paper="31.5 s / 16.9 s = 1.86×",
    rule="within 25% (timed)",
    over=ONCE,
)
def conditional_time_ratio(evidence: ClaimEvidence) -> Finding:
    _, oneblock, marco = _each(evidence, "timings", "conditional_seconds")
    finding = speed_up(oneblock / marco, 0.75 * 31.5 / 16.9, 1.25 * 31.5 / 16.9, _devices(evidence))
    return _times(evidence, "conditional", "oneblock", "marco").ratio(finding, oneblock / marco)
