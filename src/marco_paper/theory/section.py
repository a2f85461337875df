"""The theory section's values. Whether a theorem held is decided by its claim's rule."""

from typing import Any

import numpy as np
import pandas as pd

from marco_paper.claims import theorems
from marco_paper.claims.evidence import ClaimEvidence
from marco_paper.claims.verdicts import REPRODUCED, judge
from marco_paper.theory import bounds, finite
from marco_paper.theory.grids import grids
from marco_paper.theory.store import Tables

FIT_LEVEL = 0.001  # a transition test fails below this p-value


def values(tables: Tables) -> dict[str, Any]:
    evidence = ClaimEvidence(tables, {})
    return {
        "held": {c.id: judge(c, evidence).verdict == REPRODUCED for c in theorems.CLAIMS},
        "round_off": theorems.ROUND_OFF,
        "grid": _grid(tables),
        "transitions": _transitions(tables["transitions"]),
        "gain": _gain(tables["acceptance"]),
        "conditioning": _conditioning(tables["conditioning"]),
        "hessian": _hessian(tables["hessian"]),
        "mixing": _mixing(evidence),
    }


def _grid(tables: Tables) -> dict[str, Any]:
    kernels, peskun, warm = tables["kernels"], tables["peskun"], tables["warm_start"]
    looseness = kernels["mixing_time_bound"] / kernels["mixing_time"]
    warmth = warm["marginal"] / warm["joint"]
    curves = tables["distances"].set_index(["start", "sampler", "target", "step"])["distance"]
    fixed = curves.sort_index()["fixed"].unstack("sampler").query("step > 0")
    refined = tables["refinement"].groupby("y_points")["gap_ratio"].max()
    return {
        "shape": grids()["funnel"].conditional.shape,
        "scales": [kernels["scale"].nunique(), kernels["scale"].min(), kernels["scale"].max()],
        "kernels": len(kernels),
        "cases": len(peskun),
        "steps": finite.STEPS,
        "accuracy": finite.ACCURACY,
        "largest": {
            **kernels.max(numeric_only=True, skipna=False),
            **peskun.max(numeric_only=True, skipna=False),
        },
        "smallest_excess": peskun["smallest_excess"].min(),
        "mixing_times": [peskun["marco_mixing_time"].min(), peskun["marco_mixing_time"].max()],
        "looseness": [looseness.min(), looseness.max()],
        "equal_gaps": int((np.abs(peskun["gap_ratio"] - 1) <= theorems.ROUND_OFF).sum()),
        "refined": {"points": refined.index.to_numpy(), "ratios": refined.to_numpy()},
        "fixed_marco_error": (fixed["marco"] - fixed["marginal"]).abs().max(),
        "fixed_oneblock_lag": (fixed["oneblock"] - fixed["marco"]).max(),
        "warm_starts": len(warm),
        "warm_tie_error": (warmth[warm["start"] == "conditional"] - 1).abs().max(),
        "warm_arbitrary": warmth[warm["start"] == "arbitrary"].max(),
    }


def _transitions(table: pd.DataFrame) -> dict[str, Any]:
    return {
        "tests": len(table),
        "count": table["transitions"].min(),
        "level": FIT_LEVEL,
        "smallest_p": table["p_value"].min(),
        "rivals_rejected": int((table["rival_p_value"] < FIT_LEVEL).sum()),
    }


def _gain(table: pd.DataFrame) -> dict[str, Any]:
    error = (table["measured"] - table["predicted"]).abs()
    return {
        "settings": len(table),
        "acceptance": [table["acceptance"].min(), table["acceptance"].max()],
        "measured": [table["measured"].min(), table["measured"].max()],
        "relative_error": (error / table["predicted"]).max(),
    }


def _conditioning(table: pd.DataFrame) -> dict[str, Any]:
    """For each family of targets, the member whose marginal is worst conditioned."""
    table = table.assign(
        joint_kappa=table["joint_L"] / table["joint_m"],
        marginal_kappa=table["marginal_L"] / table["marginal_m"],
    )
    worst = table.loc[table.groupby("target", sort=False)["marginal_kappa"].idxmax()]
    return {
        "targets": len(table),
        "rotations": table["target"].value_counts().max(),
        "rows": worst.to_dict("records"),
    }


def _hessian(table: pd.DataFrame) -> list[dict[str, Any]]:
    rows = []
    for target, entries in table.groupby("target", sort=False):
        exact, error = entries["autodiff"], entries["standard_error"]
        rows.append(
            {
                "target": target,
                "entries": len(entries),
                "draws": entries["draws"].min(),
                "resolution": (error / exact.abs())[entries["diagonal"]].median(),
                "score": ((entries["estimate"] - exact).abs() / error).max(),
                "control_score": ((entries["without_covariance"] - exact).abs() / error).max(),
            }
        )
    return rows


def _mixing(evidence: ClaimEvidence) -> dict[str, Any]:
    slopes = {
        sweep: {
            sampler: [theorems.slope(evidence, sweep, sampler, c) for c in ("measured", "bound")]
            for sampler in ("joint", "marco")
        }
        for sweep in ("dimension", "condition")
    }
    return {"warmth": bounds.WARMTH, "accuracy": bounds.ACCURACY, **slopes}
