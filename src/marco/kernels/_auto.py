"""The independence sampler where the pilot draws vouch for its proposal, and otherwise NUTS."""

import numpy as np

from marco import kernels
from marco.kernels._target import Settings, Target, Tuned
from marco.kernels.independence._kernel import from_fit
from marco.kernels.independence._laplace import Mode
from marco.kernels.independence._pilot import MOST_DIMENSIONS, fit_proposal

CAREFUL_ACCEPTANCE = 0.95  # whatever defeated the fit needs short steps
BETTER_THAN_DIFFERENCES = 0.1  # an acceptance rate; NUTS would take a hundred values a draw
FEWEST_ENTRIES = 5  # of each chain into each mode, before NUTS is believed about their weights


def warm_up(target: Target, settings: Settings) -> Tuned:
    if target.dim > MOST_DIMENSIONS:
        reason = f"{target.dim} dimensions are too many to fit a proposal"
        return kernels.warm_up("nuts", target, settings)._replace(reason=reason)
    fit = fit_proposal(target, settings)
    if fit.evidence.good:
        return from_fit(target, settings, fit, f"the fit is good ({fit.evidence})")
    if target.costly and fit.evidence.acceptance > BETTER_THAN_DIFFERENCES:
        reason = f"NUTS has no cheap gradient here, although the fit is poor ({fit.evidence})"
        return from_fit(target, settings, fit, reason)
    if not target.differentiable:
        reason = f"NUTS has no gradient here, although the fit is poor ({fit.evidence})"
        return from_fit(target, settings, fit, reason)
    return _fall_back(target, settings, fit.modes)._replace(
        reason=f"the fit for an independence sampler is poor ({fit.evidence})"
    )


def _fall_back(target: Target, settings: Settings, modes: list[Mode]) -> Tuned:
    main = modes[0]
    if not main.settled:
        return kernels.warm_up("nuts", target, settings, acceptance=CAREFUL_ACCEPTANCE)
    tuned = kernels.warm_up(
        "nuts",
        target,
        settings,
        acceptance=CAREFUL_ACCEPTANCE,
        starts=_within_reach(target, settings.chains, main),
        frame=(main.centre, main.factor),
    )
    return tuned._replace(review=lambda y, stats: tuned.review(y, stats) + _unmixed(y, modes))


def _within_reach(target: Target, chains: int, mode: Mode) -> np.ndarray:
    """The user's starts, drawn toward the mode where the way there would use up the warm-up."""
    starts, values, _ = target.starts(chains)
    nearer = starts
    for _ in range(100):
        remote = values < mode.value - 100 - 10 * target.dim
        if not remote.any():
            break
        nearer = np.where(remote[:, None], (nearer + mode.centre) / 2, nearer)
        values, _ = target.values_and_gradients(nearer)
    return nearer


def _unmixed(y: np.ndarray, modes: list[Mode]) -> list[str]:
    if len(modes) == 1:
        return []
    points = y.reshape(-1, y.shape[2])
    heights = [mode.value - 0.5 * np.sum(mode.whiten(points) ** 2, axis=1) for mode in modes]
    nearest = np.argmax(heights, axis=0).reshape(y.shape[:2])
    inside = nearest[..., None] == np.arange(len(modes))
    if (inside[:, 1:] & ~inside[:, :-1]).sum(axis=1).min() >= FEWEST_ENTRIES:
        return []
    return [
        f"The posterior has at least {len(modes)} modes, and the chains rarely or never cross "
        "between them, so their weights in the draws mean nothing. Remove the symmetry that "
        'causes them, or sample each apart, with `sample(..., kernel="nuts", init=...)`.'
    ]
