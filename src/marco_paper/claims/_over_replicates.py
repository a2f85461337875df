"""One verdict from all the replicates of a claim, and how far they agree."""

import itertools
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from marco_paper.claims._replicates import Replicate, replicates
from marco_paper.claims.evidence import ClaimEvidence, NotMeasured
from marco_paper.claims.verdicts import (
    ALL,
    CONTRADICTED,
    IN_PART,
    NOT_REPRODUCED,
    ONCE,
    POOLED,
    REPRODUCED,
    Claim,
    Judgement,
    find,
    judge,
)

SPREAD = ("replicates", "held", "share", "statistic", "median", "low", "high", "differs_between")


class Trial(NamedTuple):
    """A claim on one replicate."""

    replicate: Replicate
    judgement: Judgement
    held: bool
    statistic: str
    value: float
    votes: bool


def judge_all(claim: Claim, evidence: ClaimEvidence) -> tuple[Judgement, list[Trial]]:
    """`measured` is the first replicate's, or else that of the pooled results."""
    whole, trials = judge(claim, evidence), []
    for replicate in () if claim.over == ONCE else replicates(claim.experiment, evidence):
        if replicate.small and claim.rule.endswith("(timed)"):  # the times are of the full size
            continue
        judgement = judge(claim, replicate.evidence)
        try:
            finding = find(claim, replicate.evidence)
        except NotMeasured:
            which = " of ".join(filter(None, [f"seed {replicate.seed}", replicate.image]))
            gap = judgement._replace(measured=f"{judgement.measured} ({which})")
            return gap if whole.tested else whole, []
        held, votes = bool(np.all(finding.held)), not (replicate.small and claim.full_size)
        trials.append(Trial(replicate, judgement, held, *finding.statistic, votes))
    if claim.over == POOLED or not trials:
        return whole, trials
    return _vote(claim, [trial.judgement for trial in trials if trial.votes]), trials


def _vote(claim: Claim, judgements: list[Judgement]) -> Judgement:
    first = judgements[0]
    misses = [one for one in judgements if one.verdict != REPRODUCED]
    if not misses or (claim.over != ALL and 2 * len(misses) < len(judgements)):
        usual = next(one for one in judgements if one.verdict == REPRODUCED)
        return usual._replace(measured=first.measured)
    kinds = Counter((one.verdict, one.outcome) for one in misses)
    verdict, outcome = max(kinds, key=lambda kind: (kinds[kind], kind[0] == NOT_REPRODUCED))
    if outcome == CONTRADICTED and claim.over != ALL and kinds[verdict, outcome] < len(judgements):
        outcome = IN_PART
    return first._replace(verdict=verdict, outcome=outcome)


def spread(trials: list[Trial]) -> dict[str, Any]:
    """The columns of claims.csv that describe the replicates. They are empty if there are none."""
    if not trials:
        return dict.fromkeys(SPREAD)
    held, values = sum(trial.held for trial in trials), [trial.value for trial in trials]
    return {
        "replicates": len(trials),
        "held": held,
        "share": held / len(trials),
        "statistic": trials[0].statistic,
        "median": float(np.median(values)),
        "low": float(np.min(values)),
        "high": float(np.max(values)),
        "differs_between": _differences([trial for trial in trials if trial.votes])
        or ("sizes" if 0 < held < len(trials) else ""),
    }


def _differences(trials: list[Trial]) -> str:
    """What alone sets apart two replicates that disagree. If nothing does alone, all that may."""
    fields = {"seeds": "seed", "images": "image", "sizes": "small"}
    pairs = [
        {name for name, key in fields.items() if getattr(one, key) != getattr(other, key)}
        for one, other in itertools.product(
            [trial.replicate for trial in trials if trial.held],
            [trial.replicate for trial in trials if not trial.held],
        )
    ]
    fewest = min(map(len, pairs), default=0)
    names = [name for name in fields if any(name in pair for pair in pairs if len(pair) == fewest)]
    return (" and " if fewest == 1 else " or ").join(names)
