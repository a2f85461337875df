"""Solves with H = AᵀA + αQ, each checked on a residual that is computed afresh.

λH is the conditional precision of x. So an error e is measured as √(λ eᵀHe), in posterior sds: no
linear function of x is off by more sds than that.
"""

from typing import NamedTuple

import numpy as np

from marco.solvers._conjugate import Action, conjugate_gradients, dots
from marco.solvers.operators._dual import Dual, affordable_rank
from marco.solvers.operators._operator import SLOWER
from marco.solvers.operators._preconditioners import Preconditioner, candidates
from marco.solvers.operators._problem import Problem

TOLERANCE = 1e-3
AIM = 0.9  # of the tolerance, as the steps' own residual drifts a little
LOOSEST = 0.1  # where rounding in the operator stops a solve short
MOST_STEPS = 5000
FEW_STEPS = 40  # with no more, a sketch of the operator would not pay
# An eigenvalue of M⁻¹H shows in a solve's own steps if it is within MARGIN × DRIFT of the guess.
MARGIN, DRIFT = 100, 10
ROUNDING_CURE = (
    "The noise is too small, or the prior too extreme, for the operator's conditioning or its "
    "rounding. Compute the operator in float64, or give `noise_precision` and `prior_precision` "
    "values or priors that are less extreme."
)


class Solution(NamedTuple):
    x: np.ndarray
    residual: np.ndarray  # target − A x
    error: np.ndarray  # of each column
    steps: int


class Fluctuation(NamedTuple):
    """x ~ N(0, H⁻¹), as the fit to data and a prior mean that are both white noise."""

    solution: Solution
    noise: np.ndarray  # the data. Their residual is N(0, (I + BBᵀ/α)⁻¹), off the flat image.
    white: np.ndarray  # the prior mean, as √α z


class IterativeSolver:
    def __init__(self) -> None:
        self.preconditioner: Preconditioner | None = None
        self.solves, self.name = 0, ""
        self._dual: Dual | None = None
        self._dual_steps = 0  # the most that it may take, or 0 where another is cheaper
        self._least = 1.0  # the lowest eigenvalue of M⁻¹H, as the last fluctuation showed it
        self._probed = np.inf, 1.0  # an α, and the most that `_least` may be near it

    def tune(self, problem: Problem, ratio: np.ndarray, rng: np.random.Generator) -> None:
        """Try the preconditioners. Work is counted and not timed, so a seed fixes the choice."""
        if problem.operator.lanes == 1:
            ratio = np.median(ratio, keepdims=True)
        noise, white, pull = _perturbations(problem, ratio, rng)
        right = problem.adjoint(noise) + pull
        step = 2 * problem.operator.work + 20 * SLOWER * len(right)
        best, self._probed = np.inf, (np.inf, 1.0)
        for candidate in candidates(problem, rng):
            work = step + candidate.work
            most = int(min(best / work, MOST_STEPS))
            apply, precondition = _normal(problem, ratio), candidate.at(ratio)
            found = conjugate_gradients(apply, precondition, right, TOLERANCE**2, most, "energy")
            self.solves += len(ratio)
            if best == np.inf or (found.converged and found.steps < most):
                self.preconditioner, self._least = candidate, found.lowest
                best = max(found.steps, 1) * work
                self.name, self._dual_steps = candidate.name, 0
        if best > FEW_STEPS * step and (rank := affordable_rank(problem)):
            self._dual = self._dual or Dual(problem, rank, rng)
            most = int(min(best / (step + self._dual.work), MOST_STEPS))
            self.solves += 1
            if self._dual.fit(ratio, noise, white, AIM * TOLERANCE, most)[2].max() <= TOLERANCE:
                self.name, self._dual_steps = "Nyström", 3 * most

    def fluctuation(
        self, problem: Problem, ratio: np.ndarray, rng: np.random.Generator, tighter: float = 1.0
    ) -> Fluctuation:
        noise, white, pull = _perturbations(problem, ratio, rng)
        if self._dual and self._dual_steps:
            goal = AIM * TOLERANCE / tighter
            found = Solution(*self._dual.fit(ratio, noise, white, goal, self._dual_steps))
            self.solves += len(ratio)
            if found.error.max() <= TOLERANCE / tighter:
                return Fluctuation(found, noise, white)
        self._least = 1.0
        found = self.solve(problem, ratio, np.ones(len(ratio)), noise, None, pull, tighter)
        return Fluctuation(found, noise, white)

    def mean(
        self, problem: Problem, ratio: np.ndarray, noise: np.ndarray, start: np.ndarray | None
    ) -> tuple[Solution, np.ndarray]:
        """The conditional mean, and the misfit dᵀ(I + BBᵀ/α)⁻¹d, which is what it minimises."""
        data = np.tile(problem.data.values, len(ratio))
        found = self.solve(problem, ratio, noise, data, start)
        z = problem.prior.whiten(found.x)
        return found, dots(found.residual, found.residual) + ratio * dots(z, z)

    def solve(
        self,
        problem: Problem,
        ratio: np.ndarray,
        noise: np.ndarray,
        target: np.ndarray,
        start: np.ndarray | None,
        pull: np.ndarray | float = 0.0,
        tighter: float = 1.0,
    ) -> Solution:
        """H x = Aᵀ target + pull. `noise` is λ, which sets the size of an sd.

        `tighter` is how far the caller magnifies an error in the residual. It uses one sum over
        the rows, in which that error averages out.
        """
        assert self.preconditioner is not None
        precondition, tolerance = self.preconditioner.at(ratio), TOLERANCE / tighter
        x = np.zeros((len(problem.prior.null), len(ratio))) if start is None else start
        steps, before = 0, np.inf
        self._least = min(self._least, self._highest_guess(problem, ratio))
        while True:
            residual = target - problem.forward(x) if steps or start is not None else target
            right = problem.adjoint(residual) - ratio * (problem.prior.precision @ x) + pull
            size = np.sqrt(noise * abs(dots(right, precondition(right))))
            error = size / np.sqrt(self._least)
            if error.max() <= tolerance or not size.max() < before / 2 or steps >= MOST_STEPS:
                break
            goal, most = (AIM * tolerance) ** 2 / noise, MOST_STEPS - steps
            change, _, taken, self._least = conjugate_gradients(
                _normal(problem, ratio), precondition, right, goal, most, "energy", self._least
            )
            x, steps, before = x + change, steps + taken, size.max()
        self.solves += len(ratio) * (steps > 0)
        error *= max(1, tighter / np.sqrt(problem.rows))
        if not error.max() <= LOOSEST:
            raise _failure(error.max(), steps)
        return Solution(x, residual, error, steps)

    def _highest_guess(self, problem: Problem, ratio: np.ndarray) -> float:
        """For the lowest eigenvalue, from a solve that reaches every direction of the prior.

        Beside precise data, a direction that the operator does not see has so small a share in
        the other residuals that their solves would stop before they found it.
        """
        assert self.preconditioner is not None
        (probed, guess), lowest = self._probed, ratio.min()
        if lowest > probed / DRIFT and (guess >= 1 or lowest < probed * DRIFT):
            return guess
        ratio = ratio if problem.operator.lanes > 1 else np.array([lowest])
        precondition = self.preconditioner.at(ratio)
        right = _perturbations(problem, np.ones(len(ratio)), np.random.default_rng(0))[2]
        right *= np.sqrt(len(right) / dots(right, precondition(right)))
        found = conjugate_gradients(
            _normal(problem, ratio), precondition, right, TOLERANCE**2, MOST_STEPS, "energy"
        )
        self.solves += len(ratio)
        # Ritz values end at the rounding of the largest, and a Rayleigh quotient does not.
        quotient = len(right) / np.maximum(abs(dots(right, found.x)).max(), len(right))
        self._probed = lowest, MARGIN * min(found.lowest, quotient)
        return self._probed[1]


def _normal(problem: Problem, ratio: np.ndarray) -> Action:
    return lambda x: problem.adjoint(problem.forward(x)) + ratio * (problem.prior.precision @ x)


def _perturbations(
    problem: Problem, ratio: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    noise = rng.standard_normal((problem.rows, len(ratio)))
    white = rng.standard_normal((problem.prior.rank, len(ratio)))
    return noise, white, np.sqrt(ratio) * (problem.prior.precision @ problem.prior.unwhiten(white))


def _failure(error: float, steps: int) -> ValueError:
    if not np.isfinite(error):
        return ValueError(
            "A solve did not converge: it gave values that are not finite. The operator must be "
            "finite for every input, and at every value that its parameters' priors allow."
        )
    return ValueError(
        f"A solve did not converge: after {steps:,} steps its error may be {error:.2g} posterior "
        f'sds, and {LOOSEST} is the most that is used. {ROUNDING_CURE} Or pass route="spectral".'
    )
