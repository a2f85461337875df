"""Finds the modes that hold any mass: from the chains' starts, from afar, and from the prior."""

import numpy as np
from scipy.special import softmax

from marco.kernels._target import Settings, Target
from marco.kernels.modes._mode import Mode
from marco.kernels.modes._quasi_newton import LONG, climb, survey
from marco.kernels.modes._rugged import search_harder
from marco.kernels.modes._scatter import Scatter
from marco.kernels.modes._summits import Summits

FEWEST_STARTS = 8
TIGHT = 0.02  # starts that are closer than this show a coordinate's scale
FAR_RADII = (5.0, 15.0, 15.0, 50.0)  # in sds of the first mode; each gives two opposite starts
NEWTON_DIMENSIONS = 16  # beyond, a gradient is cheaper than second differences
DRAWS_A_CLIMB, MOST_NEWTON_CLIMBS = 1000, 4  # one takes about a tenth as many values
# Points from the prior, the best of them that are looked at, and the most climbs from those.
CHEAP_SCATTER, COSTLY_SCATTER = (256, 16, 6), (12, 2, 1)
RUGGED = 2  # summits beside the best that a single climb each has found
MOST_WORK, MOST_VALUES = 3e10, 2.6e5  # of the harder search, which may always take a run's worth
MOST_MODES = 16
NEGLIGIBLE_MASS, NOTABLE_MASS = 1e-5, 0.01


def find_modes(
    target: Target, settings: Settings, rng: np.random.Generator
) -> tuple[list[Mode], list[str]]:
    """The modes, the heaviest first, and warnings. If no climb settles, one mode says so."""
    with np.errstate(all="ignore"):  # the search visits absurd points, and copes with them
        by_differences, total = target.density.by_differences, settings.chains * settings.draws
        by_newton = target.costly and target.dim <= (LONG if by_differences else NEWTON_DIMENSIONS)
        count = max(settings.chains, FEWEST_STARTS)
        starts, values, *_ = target.starts(count, gradient=not (by_newton or by_differences))
        starts = starts[np.argsort(-values, kind="stable")]
        spread = np.ptp(starts, axis=0)
        units = np.where((spread > 0) & (spread < TIGHT), spread, 1.0)
        summits = Summits(target, by_newton, units)
        if by_newton:
            climbs = int(np.clip(1 + total // DRAWS_A_CLIMB, 2, MOST_NEWTON_CLIMBS))
            summits.climb_from(_far_apart(starts, climbs))
        if not summits.modes:
            first = survey(target, climb(target, starts[0], np.diag(units))[0], np.diag(units))
            if not first.settled:
                return [first], []
            summits.by_newton, summits.modes = False, [first]
            far = rng.choice([-1.0, 1.0], (len(FAR_RADII), target.dim)) * np.c_[list(FAR_RADII)]
            summits.climb_from(np.concatenate([starts[1:], first.place(np.vstack([far, -far]))]))

        scatter = Scatter(target.prior, starts)
        _climb_from_the_prior(summits, scatter, rng)
        singles = summits.too_low + sum(mode.finds == 1 for mode in summits.heaviest[1:])
        if singles < RUGGED:
            return _kept(summits, _found_once(summits))
        budget = total if target.costly else np.clip(MOST_WORK / target.density.cost, total, None)
        is_sure = search_harder(summits, scatter, min(budget, MOST_VALUES), rng)
        return _kept(summits, [] if is_sure else _unsure(summits))


def _far_apart(starts: np.ndarray, count: int) -> np.ndarray:
    """The first, and then each as far as can be from the others."""
    chosen = [0]
    while len(chosen) < count:
        distances = np.linalg.norm(starts[:, None] - starts[chosen], axis=2).min(axis=1)
        chosen.append(int(distances.argmax()))
    return starts[list(dict.fromkeys(chosen))]


def _climb_from_the_prior(summits: Summits, scatter: Scatter, rng: np.random.Generator) -> None:
    count, looked_at, climbs = COSTLY_SCATTER if summits.target.costly else CHEAP_SCATTER
    points = scatter.draw(rng, count)
    values = summits.target.values(points)
    best = np.argsort(-values)[:looked_at]
    best = best[values[best] > -np.inf]
    if len(starts := summits.off_the_slopes(points[best], values[best])):
        summits.climb_from(starts[:climbs])


def _shares(modes: list[Mode]) -> np.ndarray:
    return softmax([mode.log_mass for mode in modes])


def _kept(summits: Summits, warnings: list[str]) -> tuple[list[Mode], list[str]]:
    modes = summits.heaviest
    shares = _shares(modes)
    if shares[MOST_MODES:].sum() > NOTABLE_MASS:
        warnings = _unsure(summits)
    return modes[: min(np.sum(shares > NEGLIGIBLE_MASS * shares[0]), MOST_MODES)], warnings


def _found_once(summits: Summits) -> list[str]:
    modes, _ = _kept(summits, [])
    if len(modes) == 1 or min(mode.finds for mode in modes) > 1:
        return []
    return [
        f"The posterior has at least {len(modes)} modes, and a single start found one of them, so "
        "there may be more. Spread the starts wider, with `sample(..., init=...)`, and raise "
        "`chains`."
    ]


def _unsure(summits: Summits) -> list[str]:
    return [
        f"The posterior is rugged, with at least {len(summits.modes) + summits.too_low} separate "
        "peaks, and the search may have missed some that hold much of its mass, whatever R-hat "
        "says. A period or a frequency often does that. Narrow its prior to the plausible values, "
        "or start near the right peak with `sample(..., init=...)`."
    ]
