"""Hard marginals, each with statistics whose exact distributions are known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import marco


class Marginal(NamedTuple):
    dim: int
    log_density: object
    uniforms: object  # y [..., dim] -> statistics [..., k], each uniform under the target

    def model(self):
        return marco.Model(
            self.log_density,
            lambda key, y: jax.random.normal(key),
            lambda key: jax.random.normal(key, (self.dim,)),
        )


def log_gamma(dim, shape):
    return Marginal(dim, lambda y: jnp.sum(shape * y - jnp.exp(y)), stats.loggamma(shape).cdf)


def student(dim, df):
    return Marginal(dim, lambda y: -(df + 1) / 2 * jnp.log1p(y**2 / df).sum(), stats.t(df).cdf)


def flat_top(dim, power):
    return Marginal(dim, lambda y: -jnp.sum(jnp.abs(y) ** power), stats.gennorm(power).cdf)


def gaussian(dim):
    return Marginal(dim, lambda y: -0.5 * jnp.sum(y**2), stats.norm.cdf)


def warped(base, to_base):
    """`base` seen through a map with a constant Jacobian."""
    return Marginal(
        base.dim, lambda y: base.log_density(to_base(y)), lambda y: base.uniforms(to_base(y))
    )


def banana(bend):
    return warped(gaussian(2), lambda y: y - bend * (y[..., :1] ** 2 - 1) * np.array([0.0, 1.0]))


def badly_scaled(base, decades):
    rotation = stats.ortho_group.rvs(base.dim, random_state=0)
    scales = np.logspace(-decades, decades, base.dim)
    return warped(base, lambda y: (y @ rotation - 3) @ np.diag(1 / scales))


def one_heavy_tail(dim):
    return Marginal(
        dim,
        lambda y: -2 * jnp.log1p(y[0] ** 2 / 3) - 0.5 * jnp.sum(y[1:] ** 2),
        lambda y: np.concatenate([stats.t(3).cdf(y[..., :1]), stats.norm.cdf(y[..., 1:])], -1),
    )


def funnel(dim, sigma):
    def uniforms(y):
        return stats.norm.cdf(
            np.concatenate([y[..., :1] / sigma, y[..., 1:] * np.exp(-y[..., :1] / 2)], -1)
        )

    joint = marco.models.funnel(dim - 1, sigma).log_joint
    return Marginal(dim, lambda y: joint(y[1:], y[0]), uniforms)


def mixture(dim, centres, sds, weights):
    """Normal components along the first axis."""
    centres, sds, weights = map(np.array, (centres, sds, weights))

    def log_density(y):
        parts = jax.scipy.stats.norm.logpdf(y[0], centres, sds) + np.log(weights)
        return jax.nn.logsumexp(parts) - 0.5 * jnp.sum(y[1:] ** 2)

    def uniforms(y):
        first = stats.norm.cdf(y[..., :1], centres, sds) @ weights
        return np.concatenate([first[..., None], stats.norm.cdf(y[..., 1:])], -1)

    return Marginal(dim, log_density, uniforms)


UNIMODAL = {
    "skewed": log_gamma(2, 0.3),
    "heavy-tailed": student(3, 2.0),
    "cauchy": student(1, 1.0),
    "curved": banana(1.0),
    "a thin curved ridge": warped(
        gaussian(2),
        lambda y: (
            (y - y[..., :1] ** 2 * np.array([0.0, 1.0])) * np.array([1, 10]) - np.array([1, 0])
        ),
    ),
    "badly scaled": badly_scaled(gaussian(4), 5),
    "no curvature": flat_top(3, 4.0),
    "kinked": flat_top(2, 1.0),
    "with an edge": Marginal(1, lambda y: jnp.where(y[0] > 0, -y[0], -jnp.inf), stats.expon.cdf),
    "one heavy tail in twenty": one_heavy_tail(20),
    "high-dimensional": log_gamma(60, 1.0),
    "high-dimensional and badly scaled": badly_scaled(log_gamma(25, 1.0), 3),
    "funnel": funnel(4, 1.5),
}
MULTIMODAL = {
    "two modes": mixture(2, [-6, 6], [1, 0.5], [0.7, 0.3]),
    "a mode far from every start": mixture(3, [0, 25], [1, 1], [0.5, 0.5]),
}
LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])


def cdf_errors(marginal, y):
    """Errors of the empirical CDFs at LEVELS, in standard errors, and the least ESS behind them.

    The standard error uses the exact variance of each indicator, so that a missed tail cannot
    shrink or widen its own tolerance except through the ESS, which the caller bounds.
    """
    below = marginal.uniforms(np.asarray(y))[..., None] < LEVELS
    ess = marco.diagnose(below).ess_bulk
    errors = (below.mean(axis=(0, 1)) - LEVELS) * np.sqrt(ess / (LEVELS * (1 - LEVELS)))
    return np.abs(errors).max(), ess.min()
