"""The accept step of independence Metropolis–Hastings, from log weights: target over proposal."""

from typing import Any, NamedTuple

import numpy as np


def accepts(current: Any, proposed: Any, log_uniform: Any) -> Any:
    """For numbers, and for NumPy's and JAX's arrays."""
    return log_uniform < proposed - current


class Decisions(NamedTuple):
    """Each is [step, chain]."""

    accepted: np.ndarray
    rate: np.ndarray  # the probability of that

    def path(self, start: np.ndarray, proposed: np.ndarray) -> np.ndarray:
        """What the chains hold after each step, from [chain, ...] and [step, chain, ...]."""
        steps, chains = self.accepted.shape
        held = np.maximum.accumulate(self.accepted * np.arange(1, steps + 1)[:, None])
        return np.concatenate([start[None], proposed])[held, np.arange(chains)]


def decide(current: np.ndarray, proposed: np.ndarray, log_uniform: np.ndarray) -> Decisions:
    """`current` is [chain], and the others are [step, chain]."""
    chains = zip(current.tolist(), proposed.T.tolist(), log_uniform.T.tolist(), strict=True)
    rivals = []
    for weight, weights, uniforms in chains:
        for new, uniform in zip(weights, uniforms, strict=True):
            rivals.append(weight)
            if accepts(weight, new, uniform):
                weight = new
    held = np.reshape(rivals, proposed.T.shape).T
    return Decisions(accepts(held, proposed, log_uniform), np.exp(np.minimum(proposed - held, 0)))
