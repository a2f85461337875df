"""Neal's funnel."""

import jax
import jax.numpy as jnp

from marco.core._arguments import positive, whole
from marco.core._model import Model


def funnel(dim: int, sigma: float) -> Model:
    """y ~ N(0, sigma²), a scalar, and x | y ~ N(0, exp(y) I) in `dim` dimensions.

    Chains start from y uniform on (-2, 2), as in Stan.
    """
    dim, sigma = whole("dim", dim, 1), positive("sigma", sigma)

    def log_marginal(y: jax.Array) -> jax.Array:
        return -0.5 * jnp.square(y / sigma)

    def sample_conditional(key: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(y / 2) * jax.random.normal(key, (dim,))

    def init(key: jax.Array) -> jax.Array:
        return jax.random.uniform(key, minval=-2.0, maxval=2.0)

    def log_joint(x: jax.Array, y: jax.Array) -> jax.Array:
        return log_marginal(y) - 0.5 * (dim * y + jnp.exp(-y) * jnp.sum(x**2))

    return Model(log_marginal, sample_conditional, init, log_joint)
