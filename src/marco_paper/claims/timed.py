"""What a claim about times adds to its finding: their spread, and whether they were disturbed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from marco_paper.claims.evidence import ClaimEvidence, NotMeasured
from marco_paper.claims.verdicts import Finding, span


class Times(NamedTuple):
    """The times that a claim rests on: one column of a table, in the rows of some samplers."""

    evidence: ClaimEvidence
    table: str
    column: str
    samplers: Sequence[str]

    def of(self, column: str) -> np.ndarray:
        return np.array([self.evidence.value(self.table, column, sampler=s) for s in self.samplers])

    def ends(self) -> np.ndarray:
        """[lowest or highest, sampler] over the repeats."""
        return np.array([self.of(f"{self.column}_{end}") for end in ("low", "high")])

    def seconds(self, finding: Finding) -> Finding:
        """Add each sampler's range of seconds."""
        try:
            return self._noted(finding, ", ".join(map(span, self.ends().T)) + " s")
        except NotMeasured:
            return self._noted(finding, None)

    def ratio(self, finding: Finding, ratios: Any) -> Finding:
        """Add the range of `ratios`, which go as the first sampler's time over each other's.

        That is between the least and the most favourable pairing of two repeats.
        """
        try:
            low, high = self.ends() / self.of(self.column)
        except NotMeasured:
            return self._noted(finding, None)
        ratios = np.reshape(ratios, (len(self.samplers) - 1, -1))
        ends = [ratios * low[0] / high[1:, None], ratios * high[0] / low[1:, None]]
        return self._noted(finding, f"{span(ends)}×")

    def _noted(self, finding: Finding, spread: str | None) -> Finding:
        note = f"{spread} over {self.of('repeats').min():.0f} repeats" if spread else "timed once"
        try:
            busy = bool(self.of("seconds_contended").any())
        except NotMeasured:
            busy = False
        measured = f"{finding.measured} ({note}{'; on a busy machine' if busy else ''})"
        return finding._replace(measured=measured, comparable=finding.comparable and not busy)
