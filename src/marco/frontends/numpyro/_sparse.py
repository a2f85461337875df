"""Our own log densities for the distributions whose `log_prob` would hide that they are sparse."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from scipy import sparse

from marco.solvers.sparse._determinant import log_determinant

LogProb = Callable[[Any], jax.Array]


def sparse_log_prob(fn: Any) -> LogProb | None:
    """A stand-in for `fn.log_prob`, if there is one."""
    writer = _WRITERS.get(type(fn))
    return writer(fn) if writer else None


def _car(fn: Any) -> LogProb | None:
    """xᵀ(D - ρW)x is ρ Σ W[i, j] (x[i] - x[j])² over the edges, plus (1 - ρ) Σ D[i] x[i]²."""
    matrix = fn.adj_matrix
    if isinstance(matrix, jax.core.Tracer) or math.prod(matrix.shape[:-2]) != 1:
        return None
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix).reshape(matrix.shape[-2:])
    weights = sparse.csr_array(matrix, dtype=np.float64)
    degree, edges = weights.sum(axis=1), sparse.triu(weights, 1, format="coo")
    if (weights != weights.T).nnz or weights.min() < 0 or not degree.all():
        return None
    shrink = sparse.diags_array(degree**-0.5)
    normaliser = log_determinant(sparse.csr_array(shrink @ weights @ shrink))

    def log_prob(value: Any) -> jax.Array:
        x, rho, precision = jnp.asarray(value) - fn.loc, fn.correlation, fn.conditional_precision
        rough = jnp.sum(edges.data * (x[..., edges.row] - x[..., edges.col]) ** 2, axis=-1)
        quadratic = rho * rough + (1 - rho) * jnp.sum(degree * x**2, axis=-1)
        volume = len(degree) * jnp.log(precision / (2 * np.pi)) + np.log(degree).sum()
        return (volume + normaliser(rho) - precision * quadratic) / 2

    return log_prob


def _state_space(fn: Any) -> LogProb | None:
    """NumPyro factorises a copy of the innovations' covariance for every step."""
    if jnp.ndim(fn.transition_matrix) != 2:
        return None
    copies = fn.base_dist
    while not isinstance(copies, distributions.MultivariateNormal):
        copies = copies.base_dist
    name = next(
        n for n in ("covariance_matrix", "precision_matrix", "scale_tril") if n in vars(copies)
    )
    innovation = distributions.MultivariateNormal(**{name: vars(copies)[name][..., :1, :, :]})

    def log_prob(value: Any) -> jax.Array:
        start = fn.initial_value[..., None, :]
        states = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), start.shape))
        start = jnp.broadcast_to(start, states[..., :1, :].shape)
        before = jnp.concatenate([start, states[..., :-1, :]], axis=-2)
        return innovation.log_prob(states - before @ jnp.transpose(fn.transition_matrix)).sum(-1)

    return log_prob


_WRITERS: dict[type, Callable[[Any], LogProb | None]] = {
    distributions.CAR: _car,
    distributions.GaussianStateSpace: _state_space,
}
