"""Fit a mixture of t distributions to weighted points by EM, and let AIC pick its form."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from marco.kernels.independence._proposal import Mixture, Student, copies, log_density, log_sum_exp

DEGREES_OF_FREEDOM = (1.0, 2.0, 4.0, 10.0, 30.0, 300.0)
EM_STEPS = 8
SPLITS = (3, 8)  # the numbers of components tried for a skewed or curved target
SPLIT_DF = 10.0
SPLIT_EM_STEPS = 25
LEAST_WEIGHT = 0.005
MOST_COMPONENTS = 24
PATCHES = 4  # components added at a time
PATCH_WEIGHT = 0.02
UNCOVERED = 4.0
MOST_TILT = 30.0


def refit(
    laplace: Mixture,
    points: np.ndarray,
    weights: np.ndarray,
    rng: Generator,
    may_split: bool,
) -> Mixture:
    """The best core for `points`, whose importance `weights` sum to one."""
    matter = weights > 1e-4 / len(weights)
    points, weights = points[matter], weights[matter]
    effective, dim = 1 / np.sum(weights**2), points.shape[1]
    per_part = dim * (dim + 3) / 2 + 1

    def score(candidate: tuple[Mixture, float]) -> float:
        return weights @ log_density(candidate[0], points) - candidate[1] / effective

    def from_laplace() -> Iterator[tuple[Mixture, float]]:
        for df in DEGREES_OF_FREEDOM:
            start = [part._replace(df=df) for part in laplace]
            scaled = _em(start, points, weights, EM_STEPS, reshape=False)
            yield scaled, 2 * len(start)
            if effective > per_part * len(start):
                yield _em(scaled, points, weights, EM_STEPS, reshape=True), per_part * len(start)

    candidates = [max(from_laplace(), key=score)]
    whole = candidates[0][0]
    for count in SPLITS if may_split else ():
        if count > len(whole) and effective > 2 * per_part * count:
            centres = rng.choice(points, count - len(whole), p=weights / weights.sum())
            df = min(SPLIT_DF, 2 * whole[0].df)
            start = [p._replace(weight=1 / count, df=df) for p in whole + copies(whole, centres)]
            split = _em(start, points, weights, SPLIT_EM_STEPS, reshape=True)
            candidates.append((split, 2 * per_part * count))
    return max(candidates, key=score)[0]


def patch(
    core: Mixture, points: np.ndarray, weights: np.ndarray, excess: np.ndarray, rng: Generator
) -> Mixture:
    """Add components where the target is `excess` times as dense as the proposal.

    Maximum likelihood cares little for a thin tail, which is where a chain sticks. So the points
    there count for more.
    """
    tilted = weights * np.clip(excess, 1, MOST_TILT)
    uncovered = np.where(excess > UNCOVERED, tilted, 0)
    added = min(PATCHES, MOST_COMPONENTS - len(core), int(np.count_nonzero(uncovered)))
    if added > 0:
        centres = rng.choice(points, added, replace=False, p=uncovered / uncovered.sum())
        core = core + [part._replace(weight=PATCH_WEIGHT) for part in copies(core, centres)]
    matter = tilted > 1e-4 * tilted.mean()
    return _em(core, points[matter], tilted[matter] / tilted.sum(), EM_STEPS, reshape=True)


def _em(
    mixture: Mixture, points: np.ndarray, weights: np.ndarray, steps: int, *, reshape: bool
) -> Mixture:
    """Without `reshape`, a component keeps its mean and its shape and only changes size."""
    dim = points.shape[1]
    prior = (dim + 2) * np.sum(weights**2)  # a few points' worth holds a component in its place

    def update(part: Student, share: np.ndarray, squared: np.ndarray) -> Student:
        pull = share * (part.df + dim) / (part.df + squared)
        total = pull.sum() + prior
        part = part._replace(weight=max(share.sum(), LEAST_WEIGHT))
        if not reshape:
            return part._replace(
                factor=part.factor * np.sqrt((pull @ squared / dim + prior) / total)
            )
        mean = (pull @ points + prior * part.mean) / total
        offsets = (points - mean).T
        scatter = (offsets * pull) @ offsets.T + prior * part.factor @ part.factor.T
        scatter[np.diag_indices(dim)] *= 1 + 1e-9
        return part._replace(mean=mean, factor=np.linalg.cholesky(scatter / total))

    for _ in range(steps):
        radii = [np.sum(part.standardise(points) ** 2, axis=0) for part in mixture]
        logs = np.array([part.log_at_radius(r) for part, r in zip(mixture, radii, strict=True)])
        shares = weights * np.exp(logs - log_sum_exp(logs))
        mixture = list(map(update, mixture, shares, radii))
        total_weight = sum(part.weight for part in mixture)
        mixture = [part._replace(weight=part.weight / total_weight) for part in mixture]
    return mixture
