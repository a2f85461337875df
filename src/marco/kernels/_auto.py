"""The independence sampler where the pilot draws vouch for its proposal, and otherwise NUTS."""

import numpy as np

from marco import kernels
from marco.kernels._density import TracedDensity
from marco.kernels._target import Settings, Target, Tuned
from marco.kernels.independence._kernel import from_fit
from marco.kernels.independence._pilot import MOST_DIMENSIONS, fit_proposal
from marco.kernels.modes._mode import Mode, nearest

CAREFUL_ACCEPTANCE = 0.95  # whatever defeated the fit needs short steps
BETTER_THAN_DIFFERENCES = 0.1  # an acceptance rate; NUTS would take a hundred values a draw
FEWEST_ENTRIES = 5  # of each chain into each mode, before NUTS is believed about their weights


def warm_up(target: Target, settings: Settings) -> Tuned:
    if target.surrogate is not None:
        reason = "the model has a `log_surrogate`"
        return kernels.warm_up("delayed", target, settings)._replace(reason=reason)
    if target.dim > min(MOST_DIMENSIONS, target.most_fitted):
        reason = f"{target.dim} dimensions are too many to fit a proposal"
        return kernels.warm_up("nuts", target, settings)._replace(reason=reason)
    fit = fit_proposal(target, settings)
    if fit.weights.good:
        return from_fit(
            target, settings, fit, f"the fit is good ({fit.weights})", target.steps_a_draw
        )
    gradient = target.density.gradient if isinstance(target.density, TracedDensity) else "none"
    is_usable = fit.weights.acceptance > BETTER_THAN_DIFFERENCES
    if gradient == "none" or (gradient == "differences" and is_usable):
        kind = "gradient" if gradient == "none" else "cheap gradient"
        reason = f"NUTS has no {kind} here, although the fit is poor ({fit.weights})"
        return from_fit(target, settings, fit, reason)
    tuned = _fall_back(target, settings, fit.modes)
    return tuned._replace(
        reason=f"the fit for an independence sampler is poor ({fit.weights})",
        review=lambda y, stats: tuned.review(y, stats) + fit.warnings,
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
        factor=main.factor,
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
        values, _ = target.gradients(nearer)
    return nearer


def _unmixed(y: np.ndarray, modes: list[Mode]) -> list[str]:
    if len(modes) == 1:
        return []
    owners = nearest(modes, y.reshape(-1, y.shape[2])).reshape(y.shape[:2])
    inside = owners[..., None] == np.arange(len(modes))
    if (inside[:, 1:] & ~inside[:, :-1]).sum(axis=1).min() >= FEWEST_ENTRIES:
        return []
    return [
        f"The posterior has at least {len(modes)} modes, and the chains rarely or never cross "
        "between them, so their weights in the draws mean nothing. Remove the symmetry that "
        'causes them, or sample each apart, with `sample(..., kernel="nuts", init=...)`.'
    ]
