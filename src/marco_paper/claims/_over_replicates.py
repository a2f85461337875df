"""One verdict from all the replicates of a claim, and how far they agree."""

import itertools
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from marco_paper.claims._replicates import Replicate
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
    verdict_on,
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


def judge_all(
    claim: Claim, evidence: ClaimEvidence, replicates: list[Replicate]
) -> tuple[Judgement, list[Trial]]:
    """`measured` is that of the manuscript's tables, whatever the further replicates say."""
    whole, trials = judge(claim, evidence), []
    for replicate in () if claim.over == ONCE else replicates:
        if replicate.small and claim.rule.endswith("(timed)"):  # the times are of the full size
            continue
        try:
            finding = find(claim, replicate.evidence)
        except NotMeasured as gap:
            which = " of ".join(filter(None, [f"seed {replicate.seed}", replicate.image]))
            untested = Judgement(f"not tested: {gap} ({which})", NOT_REPRODUCED, tested=False)
            return untested if whole.tested else whole, []
        judgement = verdict_on(claim, replicate.evidence, finding)
        held, votes = bool(np.all(finding.held)), not (replicate.small and claim.full_size)
        trials.append(Trial(replicate, judgement, held, *finding.statistic, votes))
    if claim.over == POOLED or not trials:
        return whole, trials
    voters = [trial.judgement for trial in trials if trial.votes]
    return _vote(claim, voters)._replace(measured=whole.measured), trials


def _vote(claim: Claim, judgements: list[Judgement]) -> Judgement:
    misses = [one for one in judgements if one.verdict != REPRODUCED]
    if not misses or (claim.over != ALL and 2 * len(misses) < len(judgements)):
        return next(one for one in judgements if one.verdict == REPRODUCED)
    kinds = Counter((one.verdict, one.outcome) for one in misses)
    verdict, outcome = max(kinds, key=lambda kind: (kinds[kind], kind[0] == NOT_REPRODUCED))
    if outcome == CONTRADICTED and claim.over != ALL and kinds[verdict, outcome] < len(judgements):
        outcome = IN_PART
    return misses[0]._replace(verdict=verdict, outcome=outcome)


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
