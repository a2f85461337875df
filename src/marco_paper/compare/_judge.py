"""Testing the estimates that two builds share."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from marco_paper.compare._estimates import Estimate

FALSE_ALARM = 0.001  # for all the sampled values together
# Rounding, as a share of a value and in itself. The latter is that of the theory's claims.
_RELATIVE, _ABSOLUTE = 1e-6, 1e-9


class Pair(NamedTuple):
    name: str
    one: Estimate
    other: Estimate

    @property
    def is_exact(self) -> bool:
        return self.one.error is None


def shared(
    one: dict[str, Any], other: dict[str, Any], same_lengths: Callable[[str], bool]
) -> tuple[list[Pair], list[str]]:
    """The estimates that can be compared, and the names of the runs that have none."""
    pairs, alone = [], sorted(one.keys() ^ other.keys())
    for run in sorted(one.keys() & other.keys()):
        seeds = list(_seed_pairs(list(one[run]), list(other[run])))
        for a, b in seeds:
            label = run if a is None else f"{run}, seed {a}" + ("" if a == b else f" against {b}")
            both = ((name, x, other[run][b].get(name)) for name, x in one[run][a].items())
            found = [
                Pair(f"{label}: {name}", ours, theirs)
                for name, ours, theirs in both
                if theirs and (same_lengths(run) or not ours.of_the_chains | theirs.of_the_chains)
            ]
            pairs += found
            alone += [] if found else [label]
        for side, own in enumerate((one[run], other[run])):
            paired = {pair[side] for pair in seeds}
            alone += [f"{run}, seed {seed}" for seed in own if seed not in paired]
    return pairs, alone


def _seed_pairs(one: list[Any], other: list[Any]) -> Iterator[tuple[Any, Any]]:
    """The same seeds together, and the rest in their order."""
    yield from ((seed, seed) for seed in one if seed in other)
    rest = [seed for seed in one if seed not in other], [seed for seed in other if seed not in one]
    yield from zip(*rest, strict=False)


def disagreements(pairs: list[Pair]) -> Iterator[str]:
    """The chance of a false alarm is shared among the sampled estimates, and then their values."""
    level = FALSE_ALARM / max(sum(not pair.is_exact for pair in pairs), 1)
    for pair in pairs:
        one, other = np.ravel(pair.one.value), np.ravel(pair.other.value)
        if np.shape(pair.one.value) != np.shape(pair.other.value):
            yield f"{pair.name}: {one.size:,} values against {other.size:,}"
        elif one.dtype.kind not in "fiu" or other.dtype.kind not in "fiu":
            yield from [] if np.array_equal(one, other) else [f"{pair.name}: other labels"]
        elif complaint := _differ(pair, one, other, level / max(one.size, 1)):
            yield f"{pair.name}: {complaint}"


def _differ(pair: Pair, one: np.ndarray, other: np.ndarray, level: float) -> str | None:
    apart = ~np.isclose(one, other, _RELATIVE, _ABSOLUTE, equal_nan=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.abs(one - other)
        if not pair.is_exact:
            variances = [np.ravel(side.error) ** 2 for side in (pair.one, pair.other)]
            freedoms = [np.ravel(side.freedom) for side in (pair.one, pair.other)]
            total = variances[0] + variances[1]
            # Welch's. An error of zero, or one that is not finite, leaves them apart.
            freedom = total**2 / sum(v**2 / f for v, f in zip(variances, freedoms, strict=True))
            scores, allowed = scores / np.sqrt(total), -special.stdtrit(freedom, level / 2)
            apart &= ~(scores <= allowed)
    if not apart.any():
        return None
    worst = np.argmax(np.where(apart, np.nan_to_num(scores, nan=np.inf), -1))
    text = f"{one[worst]:.8g} against {other[worst]:.8g}"
    if not pair.is_exact:
        limit = np.broadcast_to(allowed, one.shape)[worst]
        text += f", or {scores[worst]:.1f} standard errors where {limit:.1f} are allowed"
    return text + (f" (the worst of {apart.sum():,} in {one.size:,})" if one.size > 1 else "")
