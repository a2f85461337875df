"""The marginal Hessian identity: ∇²V(y) = E[∇²ᵧV(x, y) | y] − Cov[∇ᵧV(x, y) | y]."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import marco
from marco_paper.calibration import simulate
from marco_paper.theory import logcosh
from marco_paper.theory.compiling import quick_jit

IMAGE_SIZE = 8
FEWEST_DRAWS = 4000  # the terms are skewed: with far fewer, their standard errors mislead


def cases(seed: int) -> dict[str, tuple[marco.Model, np.ndarray]]:
    """Each model, with the values of y to try."""
    rng = np.random.default_rng(seed)
    plane = np.array([[0.0, 0.0], [0.7, -0.4], [-0.3, -0.6]])
    blurs = simulate.draw_blurs(rng, 3)
    observed = simulate.observe(rng, simulate.draw_images(rng, 1, IMAGE_SIZE), blurs[:1])[0]
    return {
        "gaussian": (_gaussian(rng), plane),
        "logcosh": (logcosh.model(), plane),
        "funnel": (marco.models.funnel(1, 3.0), np.array([-3.0, 0.0, 3.0])),
        "deblurring": (marco.models.deblurring(observed), blurs[0] + 0.05 * np.eye(3)),
    }


def table(models: dict[str, tuple[marco.Model, np.ndarray]], seed: int, draws: int) -> pd.DataFrame:
    """A row for each model, y and entry of the Hessian's upper triangle."""
    rows, rng = [], np.random.default_rng(seed)
    for name, (model, ys) in models.items():
        derivatives = quick_jit(partial(_derivatives, model, draws), long_run=draws > 5000)
        for point, y in enumerate(ys):
            exact, gradients, hessians = map(np.asarray, derivatives(rng.integers(2**31), y))
            centred = gradients - gradients.mean(axis=0)
            terms = hessians - centred[:, :, None] * centred[:, None, :] * draws / (draws - 1)
            for i, j in zip(*np.triu_indices(len(exact)), strict=True):
                rows.append(
                    {
                        "target": name,
                        "point": point,
                        "draws": draws,
                        "diagonal": i == j,
                        "autodiff": exact[i, j],
                        "estimate": terms[:, i, j].mean(),
                        "standard_error": terms[:, i, j].std(ddof=1) / np.sqrt(draws),
                        "without_covariance": hessians[:, i, j].mean(),
                    }
                )
    return pd.DataFrame(rows)


def _derivatives(
    model: marco.Model, draws: int, seed: jax.Array, y: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The marginal potential's Hessian; the joint's gradient and Hessian in y at each draw of x."""
    log_joint = model.log_joint
    assert log_joint is not None
    keys = jax.random.split(jax.random.key(seed), draws)
    xs = jax.vmap(model.sample_conditional, (0, None))(keys, y)

    def potentials(flat: jax.Array) -> jax.Array:
        at = flat.reshape(y.shape)
        joint = jax.vmap(log_joint, (0, None))(xs.astype(y.dtype), at)
        return -jnp.append(joint, model.log_marginal(at))

    def gradients(flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (jax.jacfwd(potentials)(flat),) * 2

    second, first = jax.jacfwd(gradients, has_aux=True)(y.ravel())
    return second[-1], first[:-1], second[:-1]


def _gaussian(rng: np.random.Generator, x_dim: int = 6, y_dim: int = 2) -> marco.Model:
    """A Gaussian with condition number 10, in a random basis."""
    basis = np.linalg.qr(rng.standard_normal((x_dim + y_dim,) * 2))[0]
    precision = (basis * np.geomspace(1, 10, x_dim + y_dim)) @ basis.T
    of_y = np.linalg.inv(np.linalg.inv(precision)[x_dim:, x_dim:])
    covariance = np.linalg.inv(precision[:x_dim, :x_dim])
    slope, root = -covariance @ precision[:x_dim, x_dim:], np.linalg.cholesky(covariance)
    return marco.Model(
        log_marginal=lambda y: -0.5 * y @ of_y @ y,
        sample_conditional=lambda key, y: slope @ y + root @ jax.random.normal(key, (x_dim,)),
        init=lambda key: jax.random.normal(key, (y_dim,)),
        log_joint=lambda x, y: -0.5 * jnp.append(x, y) @ precision @ jnp.append(x, y),
    )
