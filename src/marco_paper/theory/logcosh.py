"""A strongly log-concave target whose marginal and conditional are both non-Gaussian.

V(x, y) = |y|² + Σᵢ [xᵢ² / 2 + 2 log cosh(xᵢ − aᵢ·y)], with y in the plane. The marginal is not put
in by hand: it is a product of one-dimensional integrals, taken by quadrature.
"""

import jax
import jax.numpy as jnp
import numpy as np

import marco

_ANGLES = np.linspace(0.1, 1.6, 6)
COUPLING = 1.5 * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1)  # the aᵢ
# The trapezoid rule converges geometrically on this analytic, fast-decaying integrand.
_NODES = np.linspace(-12, 12, 161)


def model() -> marco.Model:
    return marco.Model(
        _log_marginal, _sample_conditional, lambda key: jax.random.normal(key, (2,)), _log_joint
    )


def _log_factor(x: jax.Array | np.ndarray, centre: jax.Array) -> jax.Array:
    return -0.5 * x**2 - 2 * jnp.log(jnp.cosh(x - centre))


def _log_joint(x: jax.Array, y: jax.Array) -> jax.Array:
    return _log_factor(x, COUPLING @ y).sum() - y @ y


def _log_marginal(y: jax.Array) -> jax.Array:
    return jax.nn.logsumexp(_log_factor(_NODES[:, None], COUPLING @ y), axis=0).sum() - y @ y


def _sample_conditional(key: jax.Array, y: jax.Array) -> jax.Array:
    """Exact, by rejection from the logistic law that 1 / cosh² is, coordinate by coordinate."""
    centre = COUPLING @ y

    def attempt(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        key, x = carry
        key, for_uniforms = jax.random.split(key)
        first, second = jax.random.uniform(for_uniforms, (2, *centre.shape))
        proposal = centre + 0.5 * jnp.log(first / (1 - first))
        keep = jnp.isnan(x) & (second < jnp.exp(-0.5 * proposal**2))
        return key, jnp.where(keep, proposal, x)

    start = (key, jnp.full_like(centre, jnp.nan))
    return jax.lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), attempt, start)[1]
