"""How well a short stretch of warm-up mixed, by which samplers are compared."""

import numpy as np

_PROBES = 48
_MOST_LAG = 20


def probed(draws: np.ndarray) -> np.ndarray:
    """An even spread of the last axis."""
    size = draws.shape[-1]
    return draws[..., np.linspace(0, size - 1, min(size, _PROBES)).astype(int)]


def effective_share(*parts: np.ndarray) -> float:
    """Effective draws for each draw, in the worst part. Each is [chain, draw, coordinate].

    The least of many noisy estimates is far too low, so a long part counts by its worst tenth.
    """
    shares = [1.0]
    for draws in filter(np.size, parts):
        # Ranks, as the tails may be heavy. Chains that differ show as a correlation that lasts.
        ranks = draws.reshape(-1, draws.shape[2]).argsort(0, kind="stable").argsort(0)
        centred = (ranks - ranks.mean(axis=0)).reshape(draws.shape) / ranks.std(axis=0)
        lags = range(1, min(_MOST_LAG, draws.shape[1] // 2))
        steps = np.array([np.mean((centred[:, n:] - centred[:, :-n]) ** 2, (0, 1)) for n in lags])
        pairs = 2 - (steps[:-1:2] + steps[1::2]) / 2 if len(lags) > 1 else np.zeros((1, 1))
        times = 1 + 2 * np.sum(pairs * np.cumprod(pairs > 0.1, axis=0), axis=0)
        shares.append(1 / np.quantile(times, 0.9))
    return float(min(shares))
