"""Each experiment's cases: their data, and the exact answers that the samplers are held to."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from marco_paper.beyond import exact, projection
from marco_paper.beyond.cases import CaseRecord
from marco_paper.beyond.diagonal import diagonalise
from marco_paper.beyond.shortcuts import inexact_marginal

INTERCEPT, GROUP_SD, PRIOR_SD = -0.5, 2.0, 2.5  # of the random intercepts
FREEDOM = 3  # of the Student-t errors, whose scale is one
_PRECISION_REACH, _COUNTS_REACH = 15.0, 3.0


def tomography(sides: list[int]) -> Iterator[CaseRecord]:
    for side in sorted(sides):
        data = projection.problem(side)[1]
        grid = exact.posterior(diagonalise(side, data).log_marginal, _PRECISION_REACH)
        arrays = {"data": data, "truth": projection.phantom(side), **grid.summary()}
        yield CaseRecord({"side": side, "data": len(data)}, arrays)


def inexact(side: int, tolerances: list[float], dropped: list[float]) -> Iterator[CaseRecord]:
    data = projection.problem(side)[1]
    problem = diagonalise(side, data)
    grid = exact.posterior(problem.log_marginal, _PRECISION_REACH)
    means, sds = problem.conditional(grid.points)
    x_mean, between = grid.moments(problem.pixels(means @ problem.basis))
    columns = problem.pixels(problem.basis) - problem.level[0]
    within = sds**2 @ columns**2 + problem.level_sd**2 * np.exp(-grid.points[:, :1])
    arrays = {"data": data, "x_mean": x_mean, "x_sd": np.sqrt(grid.weights @ within + between**2)}
    arrays |= grid.summary()
    for ingredient, levels in (("solver", tolerances), ("surrogate", dropped)):
        for level in sorted(levels, reverse=True):
            guess = inexact_marginal(problem, ingredient, level, arrays["y_mean"])
            error = grid.moments(guess(grid.points, np) - problem.log_marginal(grid.points))[1]
            facts = {"ingredient": ingredient, "level": level, "log_density_error": float(error)}
            yield CaseRecord(facts | {"side": side}, arrays)


def counts(groups: int, observations: list[int]) -> Iterator[CaseRecord]:
    rng = np.random.default_rng(0)
    chances = special.expit(rng.normal(INTERCEPT, GROUP_SD, groups))
    for trials in sorted(observations):
        successes = np.random.default_rng([1, trials]).binomial(trials, chances)
        grid = exact.posterior(partial(counts_marginal, successes, trials), _COUNTS_REACH)
        facts = {"observations": trials, "groups": groups}
        yield CaseRecord(facts, {"data": successes, **grid.summary()})


def counts_prior(y: Any, xp: Any = np) -> Any:
    """Of y = (intercept, log sd): normal, and half-normal in the sd."""
    return y[..., 1] - (y[..., 0] ** 2 + xp.exp(2 * y[..., 1])) / (2 * PRIOR_SD**2)


def counts_marginal(successes: np.ndarray, trials: int, y: np.ndarray) -> np.ndarray:
    """At y [point, 2]. Groups with the same count share one integral, on a fine even grid."""
    values, repeats = np.unique(successes, return_counts=True)
    u = np.linspace(-8, 8, 200 * int(np.ceil(trials**0.5)))
    logits = (y[:, :1] + np.exp(y[:, 1:]) * u)[:, None]
    terms = values[:, None] * logits - trials * np.logaddexp(0, logits) - u**2 / 2
    return special.logsumexp(terms, axis=2) @ repeats + counts_prior(y)


def robust(groups: int, observations: int) -> Iterator[CaseRecord]:
    rng = np.random.default_rng(2)
    data = rng.normal(INTERCEPT, GROUP_SD, groups) + rng.standard_t(FREEDOM, (observations, groups))
    grid = exact.posterior(robust_marginal(data), _COUNTS_REACH)
    facts = {"observations": observations, "groups": groups}
    yield CaseRecord(facts, {"data": data, **grid.summary()})


def robust_marginal(data: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """y [point, 2] -> log p(y). All groups are integrated on one fine even grid of their level."""
    reach = 10 * GROUP_SD
    levels = np.arange(np.median(data) - reach, np.median(data) + reach, 0.05)
    errors = np.log1p((data[..., None] - levels) ** 2 / FREEDOM).sum(axis=0)
    likelihoods = np.exp(-(FREEDOM + 1) / 2 * (errors - errors.min(axis=1, keepdims=True)))

    def log_marginal(y: np.ndarray) -> np.ndarray:
        priors = np.exp(-(((levels - y[:, :1]) / np.exp(y[:, 1:])) ** 2) / 2 - y[:, 1:])
        with np.errstate(divide="ignore"):  # far from the mass
            return np.log(priors @ likelihoods.T).sum(axis=1) + counts_prior(y)

    return log_marginal
