"""Dense linear algebra on values of a density alone, to hold the derivations against."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import potential_energy


def gaussian_parts(log_joint, x_like, ys):
    """(log marginal, mean, precision) at each y. Differences of a quadratic are exact."""
    with jax.enable_x64(True):
        zero, unravel = ravel_pytree(jax.tree.map(lambda a: np.zeros(np.shape(a)), x_like))
        size = zero.size
        steps = np.vstack([np.zeros(size), np.eye(size)])
        points = (steps[:, None] + steps[None]).reshape(-1, size)
        values_at = jax.jit(jax.vmap(lambda x, y: log_joint(unravel(x), y), (0, None)))
        tables = [np.asarray(values_at(points, y)).reshape(size + 1, -1) for y in ys]
    parts = []
    for f in tables:
        precision = -(f[1:, 1:] - f[1:, :1] - f[:1, 1:] + f[0, 0])
        slope = f[0, 1:] - f[0, 0] + np.diag(precision) / 2
        mean = np.linalg.solve(precision, slope)
        volume = size * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]
        parts.append((f[0, 0] + (slope @ mean + volume) / 2, mean, precision))
    return parts


def assert_marginal_is_exact(model, log_joint, x_like, ys, tolerance=1e-8):
    expected = [part[0] for part in gaussian_parts(log_joint, x_like, ys)]
    assert np.isfinite(expected).all()
    found = [float(model.log_marginal(y)) for y in ys]
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def numpyro_density(model, *args):
    """NumPyro's own unconstrained log density."""
    return lambda x, y: -potential_energy(model, args, {}, x | y)


def some_y(model, count=2):
    with jax.enable_x64(True):
        like = jax.eval_shape(model.init, jax.random.key(0))
    rng = np.random.default_rng(1)
    return [jax.tree.map(lambda a: rng.uniform(-1, 1, a.shape), like) for _ in range(count)]


def start_at_zero(key):
    return jnp.zeros(())
