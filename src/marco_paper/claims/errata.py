"""The values that show each erratum."""

import math
from typing import Any

import numpy as np

from marco_paper.claims import funnel
from marco_paper.claims.evidence import ClaimEvidence, NotMeasured

TEX_LARGEST = 16_383  # TeX's arithmetic stops just short of 2¹⁴


def values(evidence: ClaimEvidence) -> dict[str, Any]:
    tables = evidence.tables
    hessian = tables["funnel_hessian"]
    sigma = hessian["marginal"][0] ** -0.5
    example = hessian[(hessian["x"] == 1) & (hessian["y"] == 0)].iloc[0]
    return {
        "sigma": round(sigma, 6),
        "potentials": tables["potentials"].set_index("version").to_dict("index"),
        "schur_error": (hessian["schur"] - hessian["schur_formula"]).abs().max(),
        "points": len(hessian),
        "example_eigenvalue": example["smallest"],
        # exp(−y) x² is χ² with one degree of freedom, and the Schur complement is negative
        # where that exceeds 2 / σ².
        "nonconvex_mass": math.erfc(1 / sigma),
        "kernels": tables["blur_kernels"].set_index("version").to_dict("index"),
        "daggers": _daggers(evidence),
        "tex_largest": TEX_LARGEST,
        "largest_blur_ess": tables["blur"]["ess"].max(),
        "funnel": _by_sampler(evidence, "funnel", "x_ess", "x_ess_tail"),
        "pixels": _by_sampler(evidence, "pixels", "marco_ess_per_sec_ratio"),
        "one_device": tables["timings"]["device"].nunique() == 1,
        "contended": bool(np.any(tables["timings"].get("seconds_contended", False))),
    }


def _by_sampler(evidence: ClaimEvidence, table: str, *columns: str) -> dict[str, Any]:
    return evidence.tables[table].set_index("sampler")[list(columns)].to_dict("index")


def _daggers(evidence: ClaimEvidence) -> dict[str, int] | None:
    """How the paper's fixed daggers compare with ours, if this run has the paper's cells."""
    try:
        ours = funnel.daggers(evidence, "joint")
    except NotMeasured:
        return None
    return {"ours": int(ours.sum()), "differ": int(np.sum(ours != funnel.PAPER_DAGGERS))}
