"""Whether a run should be trusted."""

import math

import numpy as np
from scipy.special import chdtri

from marco.core._warnings import RHAT_LIMIT, ConvergenceWarning, warn
from marco.diagnostics._diagnose import rhat_alone
from marco.diagnostics._reading import pick_variables
from marco.methods._job import Report

# Checking all of a large x would cost more than the sampling did.
PROBED_VALUES = 2**20
FEWEST_PROBES = 16
SCREENED_VALUES = 2**27  # of an x that is a Markov chain, for the elements to check
CHAIN_EFFECTIVE = 0.5  # draws for each draw, in one that mixes well
FALSE_ALARMS = 1e-3  # for a variable whose draws are independent
GROUP_TOLERANCE = 0.01  # in a group's log-likelihood
INEXACT_SHARE = 0.01  # of the draws


def warn_if_unconverged(
    moved: dict[str, np.ndarray],
    x: dict[str, np.ndarray],
    x_moved_by_kernel: bool,
    report: Report,
) -> None:
    """Check R-hat for every coordinate that the kernel moved in y, and for a spread of x."""
    warnings, alternative = report.warnings, report.alternative
    rhats = {name: rhat_alone(draws) for name, draws in moved.items() if draws.size}
    for name, draws in x.items():
        count = math.prod(draws.shape[2:])
        if count == 0 or draws.dtype.kind not in "biuf":
            continue
        affordable = max(PROBED_VALUES // math.prod(draws.shape[:2]), FEWEST_PROBES)
        spread = np.unique(np.linspace(0, count - 1, min(affordable, count)).astype(int))
        is_screened = report.x_is_a_chain and affordable < count and draws.size <= SCREENED_VALUES
        spread = np.union1d(spread, _least_mixed(draws)) if is_screened else spread
        probes = pick_variables(draws, spread).astype(float)
        if not np.isfinite(probes).all():
            warnings = [*warnings, f"`{name}` has draws that are not finite: check its formula."]
        elif varying := [i for i in range(probes.shape[2]) if np.ptp(probes[..., i]) > 0]:
            rhat = rhat_alone(probes[..., varying])
            among = count if is_screened else len(varying)
            if x_moved_by_kernel or rhat.max() > _by_chance(among, draws, report):
                rhats[name] = rhat
    worst = max(rhats, key=lambda name: rhats[name].max(), default=None)
    if worst is not None and rhats[worst].max() > RHAT_LIMIT:
        has_kernel = x_moved_by_kernel or any(draws.size for draws in moved.values())
        cure = (
            "`warmup` and " * has_kernel + "`draws`" + f", or try {alternative}" * bool(alternative)
        )
        warnings = [
            f"R-hat is {rhats[worst].max():.3f} for `{worst}`, above {RHAT_LIMIT}: the chains "
            f"have not converged. Raise {cure}.",
            *warnings,
        ]
    if warnings:
        warn(" ".join(warnings), ConvergenceWarning)


def warn_if_inexact(errors: np.ndarray) -> None:
    """`errors` has the largest among the groups' log-likelihoods, for each draw."""
    if (share := np.mean(~(errors <= GROUP_TOLERANCE))) > INEXACT_SHARE:
        warn(
            f"At {share:.0%} of the draws, the quadrature leaves a group's log-likelihood in doubt "
            f"by over {GROUP_TOLERANCE}, and by up to {errors.max():.2g}. The posterior is not "
            "affected. For `arviz.loo`, refit without the groups that matter instead.",
            ConvergenceWarning,
        )


def _least_mixed(draws: np.ndarray) -> np.ndarray:
    """The elements whose chains lie furthest apart, as when one group has two modes."""
    flat = draws.reshape(*draws.shape[:2], -1)
    with np.errstate(all="ignore"):
        apart = flat.mean(axis=1).var(axis=0) / flat[:, ::8].var(axis=1).mean(axis=0)
    return np.argsort(-apart)[:FEWEST_PROBES]


def _by_chance(coordinates: int, x: np.ndarray, report: Report) -> float:
    """How large the largest R-hat of so many gets, plain or folded, when nothing is wrong."""
    freedom, draws = 2 * x.shape[0] - 1, x.shape[1]
    between = chdtri(freedom, FALSE_ALARMS / (2 * coordinates)) / freedom
    effective = max(draws // 2, 1) * (CHAIN_EFFECTIVE if report.x_is_a_chain else 1)
    return math.sqrt(1 + (between - 1) / effective)
