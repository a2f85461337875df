"""Our own claims, about the second part. They are not the paper's."""

import numpy as np

from marco_paper.claims.evidence import ClaimEvidence, NotMeasured
from marco_paper.claims.verdicts import ALL, MOST, Claims, Finding, number, span
from marco_paper.samplers import RHAT_LIMIT

CLAIMS, ROBUST = Claims("beyond", MOST), Claims("beyond", ALL)
OURS = "not in the paper"
_ERRORS = 4  # Monte Carlo standard errors


def _by(
    evidence: ClaimEvidence, table: str, key: str, values: np.ndarray, sampler: str
) -> np.ndarray:
    """The mean over the seeds, in the order of `key`."""
    keys = evidence.column(table, key, sampler=sampler)
    return np.array([values[keys == one].mean() for one in np.unique(keys)])


def _ess_a_draw(evidence: ClaimEvidence, sampler: str) -> np.ndarray:
    ess, draws = (evidence.column("tomography", c, sampler=sampler) for c in ("y_ess", "draws"))
    return _by(evidence, "tomography", "side", ess / draws, sampler)


def _ends(values: np.ndarray, what: str) -> tuple[float, float]:
    if len(values) < 2:
        raise NotMeasured(f"it takes two {what}")
    return values[0], values[-1]


def _gibbs_note(evidence: ClaimEvidence) -> str:
    converged = (evidence.column("tomography", "y_rhat", sampler="gibbs") <= RHAT_LIMIT).all()
    return "" if converged else " (not every Gibbs run converged)"


def _unbiased(evidence: ClaimEvidence, table: str, **where: str) -> Finding:
    errors = evidence.column(table, "y_error_in_mcse", **where)
    finite = evidence.column(table, "y_ess", **where) > 0
    finding = Finding(f"at most {number(errors.max(), 2)} MCSE", (errors <= _ERRORS) & finite)
    return finding.following("MCSEs", errors.max())


def _laplace_bias(evidence: ClaimEvidence) -> np.ndarray:
    bias = evidence.column("counts", "scale_bias", sampler="laplace")
    return _by(evidence, "counts", "observations", bias, "laplace")


@CLAIMS.add(
    "In tomography, MarCo mixes as well on a fine grid as on a coarse one",
    paper=OURS,
    rule="the precisions' ESS a draw ≥ 0.5 on every grid, by both routes",
)
def refinement_marco(evidence: ClaimEvidence) -> Finding:
    shares = np.array([_ess_a_draw(evidence, route) for route in ("spectral", "iterative")])
    _ends(shares[0], "grids")
    return Finding(span(shares, 2), shares >= 0.5).following("least", shares.min())


@CLAIMS.add(
    "Gibbs sampling slows as the grid is refined",
    paper=OURS,
    rule="its ESS a draw on the finest grid ≤ half that on the coarsest",
    full_size=True,
)
def refinement_gibbs(evidence: ClaimEvidence) -> Finding:
    coarse, fine = _ends(_ess_a_draw(evidence, "gibbs"), "grids")
    measured = f"from {number(coarse, 2)} to {number(fine, 2)}{_gibbs_note(evidence)}"
    finding = Finding(measured, fine <= coarse / 2, weaker=fine < coarse)
    return finding.following("ratio", fine / coarse)


@CLAIMS.add(
    "The gain from marginalising lasts without the FFT",
    paper=OURS,
    rule="the spectral route's ESS a draw ≥ 2 × Gibbs's on every grid",
)
def refinement_gain(evidence: ClaimEvidence) -> Finding:
    ratios = _ess_a_draw(evidence, "spectral") / _ess_a_draw(evidence, "gibbs")
    finding = Finding(f"{span(ratios, 2)}×{_gibbs_note(evidence)}", ratios >= 2, weaker=ratios > 1)
    return finding.following("least ratio", ratios.min())


@CLAIMS.add(
    "All three samplers find the exact precisions",
    paper=OURS,
    rule="every mean within 4 MCSE of quadrature",
    over=ALL,
)
def refinement_exact(evidence: ClaimEvidence) -> Finding:
    return _unbiased(evidence, "tomography")


@CLAIMS.add(
    "Uncorrected, a loose solver or a rough surrogate biases the posterior",
    paper=OURS,
    rule="a precision is off by > 1 sd at the coarsest level of each",
)
def uncorrected_biased(evidence: ClaimEvidence) -> Finding:
    worst = []
    for ingredient in ("solver", "surrogate"):
        where = {"sampler": "uncorrected", "ingredient": ingredient}
        levels, bias = (evidence.column("inexact", c, **where) for c in ("level", "y_bias"))
        worst.append(bias[levels == levels.max()].mean())
    finding = Finding(" and ".join(number(one, 2) for one in worst) + " sd", np.greater(worst, 1))
    return finding.following("lesser bias", min(worst))


@CLAIMS.add(
    "Delayed acceptance removes that bias",
    paper=OURS,
    rule="every mean within 4 MCSE of quadrature, at every level",
    over=ALL,
)
def corrected_exact(evidence: ClaimEvidence) -> Finding:
    return _unbiased(evidence, "inexact", sampler="corrected")


@CLAIMS.add(
    "With few observations a group, Laplace's approximation shrinks the group sd",
    paper=OURS,
    rule="the log sd is > 1 sd too low, at the fewest observations",
)
def laplace_biased(evidence: ClaimEvidence) -> Finding:
    bias = _laplace_bias(evidence)[0]
    return Finding(f"{number(bias, 2)} sd", bias < -1, weaker=bias < 0).following("bias", bias)


@CLAIMS.add(
    "That bias fades as the groups grow",
    paper=OURS,
    rule="at the most observations it is ≤ half that at the fewest",
)
def laplace_recovers(evidence: ClaimEvidence) -> Finding:
    few, many = _ends(abs(_laplace_bias(evidence)), "sizes of group")
    measured = f"from {number(few, 2)} to {number(many, 2)} sd"
    return Finding(measured, many <= few / 2, weaker=many < few).following("ratio", many / few)


@CLAIMS.add(
    "MarCo's quadrature route has no such bias",
    paper=OURS,
    rule="every mean within 4 MCSE of quadrature, at every size",
    over=ALL,
)
def quadrature_exact(evidence: ClaimEvidence) -> Finding:
    return _unbiased(evidence, "counts", sampler="quadrature")


@ROBUST.add(
    "Under Student-t errors, MarCo's transport route finds the exact posterior",
    paper=OURS,
    rule="every mean within 4 MCSE of quadrature",
)
def transport_exact(evidence: ClaimEvidence) -> Finding:
    if others := set(evidence.column("robust", "route", sampler="transport")) - {"transport"}:
        raise NotMeasured(f"the library took the {min(others)} route")
    return _unbiased(evidence, "robust", sampler="transport")
