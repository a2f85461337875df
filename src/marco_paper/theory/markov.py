"""Exact properties of a finite Markov chain."""

import math
from functools import cached_property

import numpy as np

_MAX_DOUBLINGS = 40
_REVERSIBLE_WITHIN = 1e-9


def total_variation(law: np.ndarray, other: np.ndarray) -> float:
    return float(0.5 * np.abs(law - other).sum())


def warmth(start: np.ndarray, target: np.ndarray) -> float:
    """The smallest β with start ≤ β target."""
    return float((start / target).max())


class Chain:
    """A transition matrix and the law it should keep. Unless reversible, it has a NaN spectrum."""

    def __init__(self, kernel: np.ndarray, target: np.ndarray) -> None:
        self.kernel, self.target = kernel, target
        self._root = np.sqrt(target)
        # The kernel in an orthonormal basis of L²(target): symmetric exactly when it is reversible.
        self._operator = self._root[:, None] * kernel / self._root

    def invariance_error(self) -> float:
        """The largest relative change of a state's probability in one step from the target."""
        return float(np.abs(self.target @ self.kernel / self.target - 1).max())

    def reversibility_error(self) -> float:
        """The largest |p(z) k(z, z') − p(z') k(z', z)| / √(p(z) p(z'))."""
        return float(np.abs(self._operator - self._operator.T).max())

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        if self.reversibility_error() > _REVERSIBLE_WITHIN:
            return np.full_like(self._root, np.nan), np.full_like(self._operator, np.nan)
        # Sending the constant function's eigenvalue to 0 leaves those of the mean-zero functions.
        return np.linalg.eigh(self._operator - np.outer(self._root, self._root))

    def right_gap(self) -> float:
        """One less the largest eigenvalue on mean-zero functions, or 1 if all are negative."""
        return float(1 - self._spectrum[0][-1])

    def absolute_gap(self) -> float:
        return float(1 - np.abs(self._spectrum[0]).max())

    def variance(self, function: np.ndarray) -> float:
        return float(self.target @ (function - self.target @ function) ** 2)

    def asymptotic_variance(self, function: np.ndarray) -> float:
        values, vectors = self._spectrum
        weights = vectors.T @ (self._root * (function - self.target @ function))
        return float(weights**2 @ ((1 + values) / (1 - values)))

    def largest_variance_ratio(self, other: "Chain") -> float:
        """The largest ratio, over all functions, of this chain's asymptotic variance to other's."""
        (values, vectors), (other_values, other_vectors) = self._spectrum, other._spectrum
        factor = vectors * np.sqrt((1 + values) / (1 - values))
        other_inverse = other_vectors * np.sqrt((1 - other_values) / (1 + other_values))
        ratio = other_inverse.T @ factor
        return math.nan if np.isnan(ratio).any() else float(np.linalg.eigvalsh(ratio @ ratio.T)[-1])

    def distances(self, start: np.ndarray, steps: int) -> np.ndarray:
        """The total variation distance to the target after 0, 1, ..., `steps` steps."""
        law, distances = start, []
        for _ in range(steps + 1):
            distances.append(total_variation(law, self.target))
            law = law @ self.kernel
        return np.array(distances)

    def mixing_time(self, start: np.ndarray, accuracy: float) -> float:
        """The first step within `accuracy` of the target; infinite if there is none."""
        if total_variation(start, self.target) <= accuracy:
            return 0
        # The distance never grows, so bisect on powers of two of the kernel.
        powers = [self.kernel]
        while total_variation(start @ powers[-1], self.target) > accuracy:
            if len(powers) > _MAX_DOUBLINGS:
                return math.inf
            powers.append(powers[-1] @ powers[-1])
        law, steps = start, 0
        for doubling, power in reversed(list(enumerate(powers))):
            if total_variation(ahead := law @ power, self.target) > accuracy:
                law, steps = ahead, steps + 2**doubling
        return steps + 1

    def mixing_time_bound(self, start: np.ndarray, accuracy: float) -> float:
        """The paper's bound on the mixing time, from the absolute gap and the start's χ²."""
        chi_squared = start @ (start / self.target) - 1
        rate = np.log1p(-self.absolute_gap())
        return float(np.ceil(np.log(2 * accuracy / np.sqrt(chi_squared)) / rate))
