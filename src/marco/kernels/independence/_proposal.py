"""Mixtures of Student's t distributions: the proposals of the independence sampler."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln


def log_sum_exp(terms: np.ndarray) -> np.ndarray:
    """Over the first axis, if one term is finite. SciPy's is ten times slower at these sizes."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


class Student(NamedTuple):
    """One component. `stretch` widens a single axis, chosen at random for each draw."""

    weight: float
    mean: np.ndarray
    factor: np.ndarray  # lower triangular
    df: float
    stretch: float = 1.0

    def standardise(self, points: np.ndarray) -> np.ndarray:
        """[coordinate, point]."""
        inverse = solve_triangular(self.factor, np.eye(len(self.mean)), lower=True)
        return inverse @ (points - self.mean).T

    def log_at_radius(self, squared: np.ndarray) -> np.ndarray:
        dim, df = len(self.mean), self.df
        constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * np.log(df * np.pi)
        constant += np.log(self.weight) - np.log(np.diag(self.factor)).sum()
        return constant - (df + dim) / 2 * np.log1p(squared / df)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Times the weight."""
        squares = self.standardise(points) ** 2
        total = squares.sum(axis=0)
        if self.stretch == 1:
            return self.log_at_radius(total)
        per_axis = self.log_at_radius(total - squares * (1 - self.stretch**-2))
        return log_sum_exp(per_axis) - np.log(self.stretch * len(self.mean))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        z = rng.standard_normal((count, len(self.mean)))
        z *= np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        if self.stretch != 1:
            z[np.arange(count), rng.integers(len(self.mean), size=count)] *= self.stretch
        return self.mean + z @ self.factor.T


Mixture = list[Any]  # of `Student`, and at most one `Profiles`; weights sum to one


def log_density(mixture: Mixture, points: np.ndarray) -> np.ndarray:
    return log_sum_exp(np.array([part.log_density(points) for part in mixture]))


def draw(mixture: Mixture, rng: np.random.Generator, count: int) -> np.ndarray:
    which = rng.choice(len(mixture), count, p=[part.weight for part in mixture])
    points = np.empty((count, len(mixture[0].mean)))
    for i, part in enumerate(mixture):
        rows = np.flatnonzero(which == i)
        points[rows] = part.draw(rng, len(rows))
    return points


def copies(mixture: Mixture, centres: np.ndarray) -> Mixture:
    """At each centre, a narrower copy of the component that holds it."""
    owners = [mixture[i] for i in np.argmax([part.log_density(centres) for part in mixture], 0)]
    return [
        owner._replace(mean=centre, factor=0.7 * owner.factor)
        for owner, centre in zip(owners, centres, strict=True)
    ]


def scaled(mixture: Mixture, share: float) -> Mixture:
    return [part._replace(weight=share * part.weight) for part in mixture]


def _widened(core: Mixture, share: float, scale: float, stretch: float, df: float) -> Mixture:
    return [
        Student(share * part.weight, part.mean, scale * part.factor, min(part.df, df), stretch)
        for part in core
    ]


def defended(core: Mixture) -> Mixture:
    """`core` with a little weight on heavy tails, which bounds the importance weights."""
    plain = len(core) == 1 and core[0].df >= 10
    share = 0.03 if plain else 0.2  # a heavy tail, or a shape of several parts, is less certain
    shapes = [(1.5, 1.0, 3.0), (1.0, 3.0, 10.0)] + ([] if plain else [(1.0, 20.0, 10.0)])
    tails = [part for shape in shapes for part in _widened(core, share / len(shapes), *shape)]
    return _widened(core, 1 - share, 1, 1, np.inf) + tails


def overdispersed(core: Mixture) -> Mixture:
    """Much wider than `core`, to find the mass that it misses. In many dimensions only a stretch
    of one axis at a time can."""
    return [
        *_widened(core, 0.4, 1, 4, np.inf),
        *_widened(core, 0.2, 1, 15, np.inf),
        *_widened(core, 0.3, 2.5, 1, 5),
        *_widened(core, 0.1, 8, 1, 5),
    ]
