"""The files of the claims' stage."""

from typing import Any

from marco_paper.claims import errata, table
from marco_paper.claims._figure import verdicts_figure
from marco_paper.claims.evidence import ClaimEvidence
from marco_paper.files import write_csv, write_json
from marco_paper.style import save_figure


def write_claims(evidence: ClaimEvidence, to: Any) -> None:
    """Write `to.table`, `to.section` and `to.errata`; and any `to.replicates` and `to.figure`."""
    rows = table.judged(evidence)
    write_csv(to.table, table.csv_rows(rows))
    drawn = bool(to.get("figure"))  # a rule that a user has kept from an earlier release has none
    more = {"drawn": drawn, "misses": _blur_misses(evidence)}
    write_json(to.section, table.section_values(rows) | more)
    write_json(to.errata, errata.values(evidence))
    if drawn:
        write_csv(to.replicates, table.replicate_rows(rows))
        save_figure(to.figure, verdicts_figure(rows))


def _blur_misses(evidence: ClaimEvidence) -> list[dict[str, Any]]:
    """For each image and size, how far each further replicate's blur is from the truth, in sds."""
    if "blur" not in evidence.further:
        return []
    rows = evidence.further["blur"].query("sampler == 'marco'")
    rows = rows.assign(miss=(rows["mean"] - rows["truth"]).abs() / rows["sd"])
    worst = rows.groupby(["size", "image", "seed"], sort=False)["miss"].max()
    ranges = worst.groupby(["size", "image"], sort=False).agg(low="min", high="max")
    return ranges.reset_index().to_dict("records")
