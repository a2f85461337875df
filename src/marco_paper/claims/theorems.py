"""The paper's theorems. What is exact in theory may be off by round-off only."""

import numpy as np

from marco_paper.claims.evidence import ClaimEvidence, NotMeasured
from marco_paper.claims.verdicts import ALL, MOST, Claims, Finding, count, number, span
from marco_paper.theory import bounds

ROUND_OFF = 1e-9
CLAIMS = Claims("theory")


def _exact(errors: np.ndarray) -> Finding:
    return Finding(f"largest error {number(errors.max())}", errors <= ROUND_OFF)


def _at_most_one(ratios: np.ndarray) -> Finding:
    return Finding(f"ratio {span(ratios)}", ratios <= 1 + ROUND_OFF)


def _marginal_over_joint(evidence: ClaimEvidence, constant: str, **where: str) -> np.ndarray:
    marginal, joint = (
        evidence.column("conditioning", f"{space}_{constant}", **where)
        for space in ("marginal", "joint")
    )
    return marginal / joint


def _gaussians(evidence: ClaimEvidence) -> ClaimEvidence:
    """The targets whose isoperimetric constant has a closed form."""
    is_gaussian = evidence.column("conditioning", "target") != "logcosh"
    return ClaimEvidence({"conditioning": evidence.tables["conditioning"][is_gaussian]}, {})


@CLAIMS.add(
    "All three kernels keep the joint invariant, and are reversible",
    paper="Sections 3 and 5",
    rule="both errors ≤ 1e-9 for every kernel",
)
def reversibility(evidence: ClaimEvidence) -> Finding:
    errors = [evidence.column("kernels", f"{e}_error") for e in ("invariance", "reversibility")]
    return _exact(np.concatenate(errors))


@CLAIMS.add(
    "The right gap bounds the asymptotic variance",
    paper="Section 2.1",
    rule="variance / bound ≤ 1 for every kernel",
)
def variance_bound(evidence: ClaimEvidence) -> Finding:
    return _at_most_one(evidence.column("kernels", "variance_over_bound"))


@CLAIMS.add(
    "The absolute gap bounds the mixing time",
    paper="Section 2.1",
    rule="mixing time / bound ≤ 1 for every kernel",
)
def gap_mixing_bound(evidence: ClaimEvidence) -> Finding:
    time, bound = (evidence.column("kernels", c) for c in ("mixing_time", "mixing_time_bound"))
    return _at_most_one(time / bound)


@CLAIMS.add(
    "MarCo's law stays the conditional times the marginal chain's law",
    paper="Lemma 3.1",
    rule="error ≤ 1e-9 at every step and state",
)
def factorisation(evidence: ClaimEvidence) -> Finding:
    return _exact(evidence.column("peskun", "factorisation_error"))


@CLAIMS.add(
    "MarCo's total variation distance equals its marginal chain's",
    paper="Lemma 3.2, Theorem 3.3(a)",
    rule="difference ≤ 1e-9 at every step",
)
def total_variation(evidence: ClaimEvidence) -> Finding:
    return _exact(evidence.column("peskun", "marco_distance_error"))


@CLAIMS.add(
    "MarCo's mixing time equals its marginal chain's",
    paper="Theorem 3.3(b)",
    rule="finite and equal in every case",
)
def mixing_time(evidence: ClaimEvidence) -> Finding:
    marco, on_y = (evidence.column("peskun", f"{s}_mixing_time") for s in ("marco", "marginal"))
    equal = np.isfinite(marco) & (marco == on_y)
    return Finding(f"equal in {count(equal)}", equal)


@CLAIMS.add(
    "Marginalising does not lower the isoperimetric constant",
    paper="Proposition 4.5",
    rule="joint's ψ / marginal's ≤ 1 for every Gaussian",
)
def isoperimetry(evidence: ClaimEvidence) -> Finding:
    return _at_most_one(1 / _marginal_over_joint(_gaussians(evidence), "psi"))


@CLAIMS.add(
    "The marginal Hessian is the joint's expected Hessian less its gradient's covariance",
    paper="Lemma 4.6",
    rule="every entry within 4 standard errors; some entry of each target beyond 4 "
    "if the covariance is dropped",
    over=ALL,
)
def hessian_identity(evidence: ClaimEvidence) -> Finding:
    target, exact, estimate, control, error = (
        evidence.column("hessian", column)
        for column in ("target", "autodiff", "estimate", "without_covariance", "standard_error")
    )
    scores, control_scores = np.abs(estimate - exact) / error, np.abs(control - exact) / error
    has_power = all((control_scores[target == name] > 4).any() for name in set(target))
    measured = f"at most {number(scores.max(), 2)} standard errors in {len(scores)} entries"
    if not has_power:
        raise NotMeasured(f"too few draws to notice the covariance term; {measured}")
    return Finding(measured, scores <= 4).following("standard errors", scores.max())


@CLAIMS.add(
    "The marginal's curvature lies between the joint's m and L",
    paper="Proposition 4.7",
    rule="marginal's L / joint's ≤ 1 and joint's m / marginal's ≤ 1",
)
def curvature(evidence: ClaimEvidence) -> Finding:
    upper, lower = (_marginal_over_joint(evidence, constant) for constant in ("L", "m"))
    return _at_most_one(np.concatenate([upper, 1 / lower]))


@CLAIMS.add(
    "Marginalising does not raise the condition number",
    paper="Corollary 4.8",
    rule="marginal's / joint's ≤ 1, for L/m and for L/ψ²",
)
def condition_number(evidence: ClaimEvidence) -> Finding:
    gaussians = _gaussians(evidence)
    plain = _marginal_over_joint(evidence, "L") / _marginal_over_joint(evidence, "m")
    other = _marginal_over_joint(gaussians, "L") / _marginal_over_joint(gaussians, "psi") ** 2
    return _at_most_one(np.concatenate([plain, other]))


@CLAIMS.add(
    "A warm start for the joint is as warm for the marginal",
    paper="Lemma 4.10",
    rule="marginal's β / joint's ≤ 1 for every start",
)
def warm_start(evidence: ClaimEvidence) -> Finding:
    marginal, joint = (evidence.column("warm_start", space) for space in ("marginal", "joint"))
    return _at_most_one(marginal / joint)


@CLAIMS.add(
    "MarCo's MALA mixing-time bound is below the joint sampler's",
    paper="Theorem 4.11",
    rule="MarCo's / joint's < 1 for every Gaussian",
)
def mixing_bound(evidence: ClaimEvidence) -> Finding:
    gaussians = _gaussians(evidence)

    def bound(space: str) -> np.ndarray:
        dim, smoothness, psi = (
            gaussians.column("conditioning", f"{space}_{name}") for name in ("dim", "L", "psi")
        )
        return bounds.mixing_time(dim, smoothness / psi**2)

    ratios = bound("marginal") / bound("joint")
    return Finding(f"ratio {span(ratios)}", ratios < 1)


def slope(evidence: ClaimEvidence, sweep: str, sampler: str, column: str) -> float:
    """The log-log slope of a mixing time, measured or bound, along a sweep."""
    size, steps = (
        np.log(evidence.column("mixing", c, sweep=sweep, sampler=sampler)) for c in (sweep, column)
    )
    return float(np.cov(size, steps)[0, 1] / size.var(ddof=1))


@CLAIMS.add(
    "MALA's mixing time grows no faster than its bound, in dimension and in conditioning",
    paper="Section 4.3",
    rule="each log-log slope ≤ the bound's + 0.15; MarCo never the slower",
    over=MOST,
)
def mixing_growth(evidence: ClaimEvidence) -> Finding:
    excess = np.array(
        [
            slope(evidence, sweep, sampler, "measured") - slope(evidence, sweep, sampler, "bound")
            for sweep in ("dimension", "condition")
            for sampler in ("joint", "marco")
        ]
    )
    marco, joint = (evidence.column("mixing", "measured", sampler=s) for s in ("marco", "joint"))
    measured = f"slope less the bound's: at most {excess.max():.2f}; "
    measured += f"MarCo no slower in {count(marco <= joint)}"
    finding = Finding(measured, np.r_[excess <= 0.15, marco <= joint])
    return finding.following("excess slope", excess.max())


@CLAIMS.add(
    "MarCo dominates one-block in the Peskun order",
    paper="Proposition 5.1",
    rule="no off-diagonal entry below one-block's by over 1e-9",
)
def peskun_order(evidence: ClaimEvidence) -> Finding:
    smallest, largest = (evidence.column("peskun", f"{e}_excess") for e in ("smallest", "largest"))
    measured = f"differences {span(np.r_[smallest, largest])}"
    return Finding(measured, smallest >= -ROUND_OFF)


@CLAIMS.add(
    "MarCo's right spectral gap is at least one-block's",
    paper="Theorem 5.2",
    rule="one-block's / MarCo's ≤ 1 in every case",
)
def spectral_gap(evidence: ClaimEvidence) -> Finding:
    return _at_most_one(1 / evidence.column("peskun", "gap_ratio"))


@CLAIMS.add(
    "MarCo's right spectral gap is larger than one-block's",
    paper="Abstract, Section 1",
    rule="over 1% larger in some case on the finest grid",
)
def spectral_gap_strict(evidence: ClaimEvidence) -> Finding:
    finest = evidence.column("refinement", "y_points").max()
    excess = evidence.column("refinement", "gap_ratio", y_points=finest).max() - 1
    return Finding(f"at most {100 * excess:.2f}% larger", excess > 0.01)


@CLAIMS.add(
    "No function has a larger asymptotic variance under MarCo than under one-block",
    paper="Theorem 5.2",
    rule="MarCo's / one-block's ≤ 1, at its largest over all functions",
)
def asymptotic_variance(evidence: ClaimEvidence) -> Finding:
    return _at_most_one(evidence.column("peskun", "largest_variance_ratio"))


@CLAIMS.add(
    "The printed potential is that of the funnel",
    paper="Section 6.2",
    rule="at σ = 3, d = 1: mass 1 and mean of y 0, each ±1e-6",
)
def funnel_potential(evidence: ClaimEvidence) -> Finding:
    mass, mean = (evidence.value("potentials", c, version="printed") for c in ("mass", "y_mean"))
    measured = f"mass {number(mass)}, mean of y {number(mean)}"
    return Finding(measured, max(abs(mass - 1), abs(mean)) <= 1e-6)


@CLAIMS.add(
    "The funnel's condition number grows exponentially in |y|, and its marginal's is 1",
    paper="Section 6.2",
    rule="the paper's formula at x = 0, and a constant marginal curvature, to 1e-9",
)
def funnel_condition(evidence: ClaimEvidence) -> Finding:
    smallest, largest, formula, marginal = (
        evidence.column("funnel_hessian", column, x=0)
        for column in ("smallest", "largest", "paper_condition", "marginal")
    )
    return _exact(np.abs(np.r_[largest / smallest / formula, marginal / marginal[0]] - 1))


@CLAIMS.add(
    "The funnel is weakly log-concave",
    paper="Section 6.2",
    rule="no eigenvalue of the Hessian below -1e-9",
)
def funnel_log_concavity(evidence: ClaimEvidence) -> Finding:
    smallest = evidence.column("funnel_hessian", "smallest")
    convex = smallest >= -ROUND_OFF
    return Finding(f"a negative eigenvalue at {count(~convex)} points", convex)
