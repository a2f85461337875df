"""The conditional mean at every α, from the span of a few that were solved for.

The mean is a smooth function of α, so after some tens of solves the best fit in their span passes
the solver's check as it stands, and costs one application of the operator and its adjoint.
"""

import numpy as np

from marco.solvers.operators._problem import Problem
from marco.solvers.operators._solver import IterativeSolver, Solution
from marco.solvers.operators._spectrum import Spectrum, restricted

MOST_KEPT = 48
NOVEL = 1e-11  # a smaller share of a mean outside the span is rounding


class Means:
    def __init__(self, problem: Problem, solver: IterativeSolver) -> None:
        self._problem, self._solver = problem, solver
        self._basis, self._image = np.empty((0, problem.prior.rank)), np.empty((problem.rows, 0))
        data = problem.project(problem.data.values)
        none = np.empty(0)
        # Its misfit is an upper bound, and tight near the ratios that have been visited.
        self.spectrum = Spectrum(none, self._basis, none, float(np.sum(data**2)), none)

    def at(self, ratio: np.ndarray, noise: np.ndarray) -> tuple[Solution, np.ndarray]:
        """As `IterativeSolver.mean`."""
        problem, spectrum = self._problem, self.spectrum
        weights = np.sqrt(spectrum.values) * spectrum.along / (spectrum.values + ratio[:, None])
        start = problem.prior.unwhiten((weights @ spectrum.basis).T)
        if problem.image.size:
            unexplained = problem.data.values - problem.forward(start)
            start += problem.flat_part(problem.image[0].T @ unexplained)
        found, misfit = self._solver.mean(problem, ratio, noise, start)
        if found.steps and len(self._basis) < MOST_KEPT:
            self._widen(problem.prior.whiten(found.x))
        return found, misfit

    def _widen(self, means: np.ndarray) -> None:
        known = len(self._basis)
        for mean in means.T:
            new = mean - self._basis.T @ (self._basis @ mean)
            new -= self._basis.T @ (self._basis @ new)
            if np.linalg.norm(new) > NOVEL * np.linalg.norm(mean):
                self._basis = np.vstack([self._basis, new / np.linalg.norm(new)])
        if len(self._basis) > known:
            self._image = np.hstack([self._image, self._problem.standard(self._basis[known:].T)])
            self.spectrum = restricted(self._problem, self._basis, self._image, np.empty(0))
