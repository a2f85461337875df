"""What a claim is, and how a finding becomes a verdict."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from marco_paper.claims.evidence import ClaimEvidence, NotMeasured

REPRODUCED, NOT_REPRODUCED, HARDWARE = "reproduced", "not reproduced", "hardware-dependent"
HELD, EXCEEDED, IN_PART = "as stated", "exceeded", "in part"
CONTRADICTED, NOT_TESTED = "contradicted", "not tested"
# How a claim is judged over replicates: it must hold in over half of them, in all, or of their
# pooled results. One that is exact, or rests on times alone, is judged once.
MOST, ALL, POOLED, ONCE = "most", "all", "pooled", "once"


class Finding(NamedTuple):
    measured: str
    held: Any  # one truth value or an array of them: all must be true
    hardware_could_explain: Any = False  # the same; consulted only if the claim did not hold
    exceeded: Any = False  # where it missed in MarCo's favour
    weaker: Any = False  # where it missed, but the effect is there
    comparable: bool = True  # false for times that say nothing of the claim
    statistic: tuple[str, float] = ("", np.nan)  # the one number to follow over replicates

    def following(self, name: str, value: Any) -> "Finding":
        return self._replace(statistic=(name, float(value)))


Check = Callable[[ClaimEvidence], Finding]


class Claim(NamedTuple):
    id: str
    experiment: str
    claim: str
    paper: str  # the paper's figure, or where it proves the result
    rule: str
    check: Check
    over: str = ONCE
    full_size: bool = False  # whether it depends on the size, so that small replicates have no vote


class Claims(list[Claim]):
    """The claims about one experiment. `add` decorates a check, whose name is the claim's id."""

    def __init__(self, experiment: str, over: str = ONCE) -> None:
        super().__init__()
        self.experiment, self._over = experiment, over

    def add(
        self, claim: str, *, paper: str, rule: str, over: str = "", full_size: bool = False
    ) -> Callable[[Check], Check]:
        def register(check: Check) -> Check:
            judged = rule, check, over or self._over, full_size
            self.append(Claim(check.__name__, self.experiment, claim, paper, *judged))
            return check

        return register


class Judgement(NamedTuple):
    measured: str
    verdict: str
    tested: bool
    outcome: str = NOT_TESTED


def find(claim: Claim, evidence: ClaimEvidence) -> Finding:
    # A stuck chain has ESS 0. The ratios that follow are inf or NaN, and lie in no range.
    with np.errstate(divide="ignore", invalid="ignore"):
        return claim.check(evidence)


def judge(claim: Claim, evidence: ClaimEvidence) -> Judgement:
    """A claim that this run could not test is `not reproduced`, and `measured` says why."""
    try:
        finding = find(claim, evidence)
    except NotMeasured as gap:
        return Judgement(f"not tested: {gap}", NOT_REPRODUCED, tested=False)
    return verdict_on(claim, evidence, finding)


def verdict_on(claim: Claim, evidence: ClaimEvidence, finding: Finding) -> Judgement:
    if not evidence.has_paper_settings(claim.experiment):
        where = "in a smoke build" if claim.experiment == "beyond" else "at the paper's settings"
        measured = f"not tested {where}; here {finding.measured}"
        return Judgement(measured, NOT_REPRODUCED, tested=False)
    if not finding.comparable:
        return Judgement(finding.measured, HARDWARE, tested=True, outcome=NOT_TESTED)
    if np.all(finding.held):
        return Judgement(finding.measured, REPRODUCED, tested=True, outcome=HELD)
    verdict = HARDWARE if np.all(finding.hardware_could_explain) else NOT_REPRODUCED
    return Judgement(finding.measured, verdict, tested=True, outcome=_miss(claim, finding))


def _miss(claim: Claim, finding: Finding) -> str:
    if claim.experiment == "theory":  # one counterexample is enough
        return CONTRADICTED
    met = np.logical_or(finding.held, finding.exceeded)
    if np.all(met):
        return EXCEEDED
    return IN_PART if np.any(met) or np.any(finding.weaker) else CONTRADICTED


def within(values: Any, low: float, high: float) -> Any:
    return (low <= values) & (values <= high)


def gain(ratios: Any, low: float, high: float) -> Finding:
    """Ratios of which more is better for MarCo."""
    held, exceeded = within(ratios, low, high), np.greater(ratios, high)
    finding = Finding(f"{span(ratios)}×", held, exceeded=exceeded)
    return finding.following("median ratio" if np.size(ratios) > 1 else "ratio", np.median(ratios))


def speed_up(ratios: Any, low: float, high: float, devices: np.ndarray) -> Finding:
    """A ratio of speeds. Hardware can change its size, but is no excuse for a slow-down."""
    if len(set(devices)) > 1:
        measured = f"{span(ratios)}×, timed on different devices"
        return Finding(measured, False, True, comparable=False)
    faster = np.greater(ratios, 1)
    return gain(ratios, low, high)._replace(hardware_could_explain=faster, weaker=faster)


def number(value: float, digits: int = 3) -> str:
    """`digits` significant digits; whole numbers from 1,000 up, and round-off as 1e-15."""
    if abs(value) >= 10**digits - 0.5 or value == 0:
        return f"{value:,.0f}"
    if abs(value) < 1e-4:
        return f"{value:.0e}".replace("e-0", "e-")
    return f"{value:#.{digits}g}".rstrip(".")


def span(values: Any, digits: int = 3) -> str:
    low, high = number(np.min(values), digits), number(np.max(values), digits)
    return low if low == high else f"{low} to {high}"


def count(held: np.ndarray) -> str:
    return f"{np.count_nonzero(held)} of {held.size}"
