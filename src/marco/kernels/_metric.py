"""A metric for NUTS: a scale for each coordinate, and a few directions that differ from those.

It is fitted to draws and their gradients, by the Fisher divergence (Seyboldt, Carlson and
Carpenter, 2026). For a Gaussian, that is exact once there are more draws than dimensions.
"""

from typing import Any, NamedTuple

import numpy as np

_DENSE, _RANK = 40, 12  # every direction is fitted up to this many dimensions, and beyond, so many
_NOTABLE = 2.0  # a ratio of variances
_MOST_DRAWS, _DRAWS_A_DIMENSION = 120, 5
_RIDGE = 1e-4


class Metric(NamedTuple):
    """The inverse mass matrix is T Tᵀ, with T = diag(scales) (I + Uᵀ diag(stretches − 1) U)."""

    scales: Any
    directions: Any  # U, with orthonormal rows
    stretches: Any

    def times(self, z: Any) -> Any:
        return self.scales * self._stretched(z, self.stretches)

    def transposed(self, gradient: Any) -> Any:
        return self._stretched(self.scales * gradient, self.stretches)

    def inverse_transposed(self, gradient: Any) -> Any:
        return self._stretched(gradient, 1 / self.stretches) / self.scales

    def _stretched(self, vector: Any, by: Any) -> Any:
        return vector + ((by - 1) * (self.directions @ vector)) @ self.directions


def diagonal(scales: np.ndarray) -> Metric:
    rank = len(scales) if len(scales) <= _DENSE else _RANK
    return Metric(scales, np.zeros((rank, len(scales))), np.ones(rank))


def of_covariance(factor: np.ndarray) -> Metric:
    """Near to `factor @ factor.T`."""
    scales = np.linalg.norm(factor, axis=1)
    directions, stretches, _ = np.linalg.svd(factor / scales[:, None])
    return _with_notable(scales, directions.T, stretches)


def fitted(draws: np.ndarray, gradients: np.ndarray, old: Metric, is_rough: bool) -> Metric:
    """From [chain, draw, coordinate]. Chains still on their way give a rough, diagonal fit."""
    centred = (a - a.mean(axis=1, keepdims=True) for a in (draws, gradients))
    x, g = (np.concatenate(a.swapaxes(0, 1)) for a in centred)  # in the order of time
    with np.errstate(all="ignore"):
        scales = np.sqrt(x.std(axis=0) / g.std(axis=0))
    scales = np.where((scales > 1e-100) & (scales < 1e100), scales, old.scales)
    dim = len(scales)
    if is_rough or dim == 1:
        return diagonal(scales)
    x, g = x / scales, g * scales
    if len(x) >= _DRAWS_A_DIMENSION * dim:
        return _with_notable(scales, *_eigenvectors(x, g))
    # With few draws some directions stand out by chance, so later draws measure their stretches.
    cut = 2 * len(x) // 3
    chosen = slice(0, cut, -(-cut // _MOST_DRAWS))
    directions, _ = _eigenvectors(x[chosen], g[chosen])
    of_x, of_g = (np.mean((a[cut:] @ directions.T) ** 2, axis=0) + _RIDGE for a in (x, g))
    return _with_notable(scales, directions, (of_x / of_g) ** 0.25)


def of_draws(draws: np.ndarray, old: Metric) -> Metric:
    """From their covariance alone. In a funnel the gradients make the scales far too small."""
    x = np.concatenate(draws)
    scales = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), old.scales)
    if len(scales) > _DENSE or len(x) < _DRAWS_A_DIMENSION * len(scales):
        return diagonal(scales)
    x = (x - x.mean(axis=0)) / scales
    correlation = (x.T @ x + np.eye(len(scales))) / (len(x) + 1)
    return of_covariance(scales[:, None] * np.linalg.cholesky(correlation))


def _eigenvectors(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As rows, and the roots of their eigenvalues."""
    dim = x.shape[1]
    basis = np.eye(dim) if dim <= 2 * len(x) else np.linalg.qr(np.vstack([x, g]).T).Q
    of_x, of_g = (a.T @ a / len(a) + _RIDGE * np.eye(len(a.T)) for a in (x @ basis, g @ basis))
    # The Σ for which Σ of_g Σ = of_x.
    root = np.linalg.cholesky(of_g)
    squares, axes = np.linalg.eigh(root.T @ of_x @ root)
    half = np.linalg.solve(root.T, axes * np.abs(squares) ** 0.25)
    variances, axes = np.linalg.eigh(half @ half.T)
    return (basis @ axes).T, np.sqrt(np.abs(variances))


def _with_notable(scales: np.ndarray, directions: np.ndarray, stretches: np.ndarray) -> Metric:
    metric, sizes = diagonal(scales), np.abs(np.log(stretches + 1e-150))
    kept = np.argsort(-sizes)[: len(metric.stretches)]
    kept = kept[(2 * sizes[kept] > np.log(_NOTABLE)) | (len(scales) <= _DENSE)]
    metric.directions[: len(kept)], metric.stretches[: len(kept)] = (
        directions[kept],
        stretches[kept],
    )
    return metric
