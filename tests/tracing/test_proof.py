"""What is quadratic in x is derived exactly, and its nearest neighbour that is not is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.scipy import stats
from support.oracle import assert_marginal_is_exact, start_at_zero

import marco

pytestmark = pytest.mark.usefixtures("quick_compilation")

RNG = np.random.default_rng(0)
DATA = RNG.normal(size=6)
MATRIX = RNG.normal(size=(6, 6))
POSITIVE = MATRIX @ MATRIX.T + np.eye(6)
SPARSE = sparse.BCOO((DATA[:3], np.array([[0, 1], [1, 1], [1, 4]])), shape=(2, 6))
INDEX = np.array([0, 3, 3, 5, 1, 0])
GAPPY = np.where(INDEX == 3, np.nan, DATA)


def sq(v):
    return -jnp.sum(v**2)


@jax.custom_jvp
def quartic_that_claims_to_be_linear(x):
    return x**4


quartic_that_claims_to_be_linear.defjvps(lambda t, _, x: t)


@jax.custom_jvp
def linear_with_a_false_derivative(x):
    return 2 * x


linear_with_a_false_derivative.defjvps(lambda t, _, x: t * x**2)


def recurrence(step, x, **options):
    return lax.scan(lambda state, v: (step(state) + v,) * 2, 0.0, x, **options)[1]


def covariance(y):
    return POSITIVE + jnp.exp(y) * jnp.eye(6)


# Each entry holds several spellings, to keep down the number of models to compile.
QUADRATIC = {
    "squares": lambda x, y: (
        -jnp.sum(
            jnp.square(x - y) + 0.5 * x * x + (x - DATA) ** 2.0 + jnp.abs(x - 1) ** 2 + x**1 * y
        )
    ),
    "norms": lambda x, y: (
        -(jnp.linalg.norm(MATRIX @ x - DATA) ** 2) - (jnp.linalg.norm(x - y) / jnp.exp(y)) ** 2
    ),
    "forms": lambda x, y: (
        -x @ covariance(y) @ x + DATA @ x - jnp.sum(POSITIVE * jnp.outer(x, x)) + x[0] * x[1] * 0.3
    ),
    "solves": lambda x, y: (
        -x @ jnp.linalg.solve(covariance(y), x - DATA)
        + sq(jax.scipy.linalg.solve_triangular(POSITIVE, x, trans="T"))
        + sq(lax.linalg.triangular_solve(covariance(y)[:3, :3], x.reshape(2, 3)))
    ),
    "scipy": lambda x, y: (
        stats.norm.logpdf(DATA, x, jnp.exp(y)).sum()
        + stats.multivariate_normal.logpdf(x, DATA, covariance(y))
    ),
    "moves": lambda x, y: (
        sq(x[INDEX] - DATA * x[::-1] + jnp.roll(x, 2) + jnp.pad(x[::2], (1, 2), constant_values=y))
        + sq(jnp.tile(x.reshape(2, 3).T, (2, 1)).ravel() - jnp.repeat(x, 2) + y)
        + sq(jnp.stack(jnp.split(x, 2), axis=1) @ DATA[:2] + jnp.diag(x[:3]).mean(0))
        + sq(x.at[9].get(mode="fill", fill_value=2.0) - lax.dynamic_slice(x, (4,), (3,)))
    ),
    "scatters": lambda x, y: (
        sq(jax.ops.segment_sum(x * y, INDEX, 5) - 1) + sq(x.at[1].set(y).at[INDEX].add(x) - DATA)
    ),
    "filters": lambda x, y: (
        sq(jnp.cumsum(x * jnp.exp(y)) - DATA)
        + sq(jnp.convolve(x, jnp.array([y, 1.0, 0.5]), "same") - DATA)
        + sq(jnp.diff(x, 2))
        + sq(SPARSE @ x - y)
    ),
    "fourier": lambda x, y: (
        sq(jnp.fft.irfft(jnp.fft.rfft(x) * jnp.exp(1j * y * np.arange(4))) - DATA)
        - jnp.sum(jnp.abs(jnp.fft.fft(x - DATA) / (2 + 1j * y)) ** 2)
    ),
    "masks": lambda x, y: (
        jnp.where(np.isnan(GAPPY), 0.0, -((x - GAPPY) ** 2)).sum()
        - jnp.nansum((x * y - GAPPY) ** 2)
        + jnp.where(INDEX < 9, x, jnp.exp(x)).sum()
    ),
    "branches on y": lambda x, y: (
        jnp.where(y > 0, sq(x - jnp.log(y)), sq(2 * x))
        + lax.cond(y > 0, lambda: sq(x * jnp.sqrt(y) - 1), lambda: sq(x - y))
        + jnp.where(y < 50, sq(x), -jnp.inf)
        + sq(x.reshape(3, 2)[(y > 0).astype(int)] - 1)
    ),
    "loops": lambda x, y: (
        sq(recurrence(lambda s: jnp.tanh(y) * s, x) - DATA)
        + sq(recurrence(lambda s: -s, x, reverse=True) - y)
        + lax.fori_loop(0, 3, lambda i, total: total + sq(x[i] - i), 0.0)
    ),
    "false derivatives": lambda x, y: (
        sq(linear_with_a_false_derivative(x) - y) + sq(jax.checkpoint(lax.stop_gradient)(x) - 1)
    ),
    "x beside y in one array": lambda x, y: sq(x / jnp.exp(jnp.append(x, y))[-1] - DATA),
}

NOT_QUADRATIC = {
    "Student-t with huge df": (lambda x, y: stats.t.logpdf(x, 1e12).sum(), "log1p"),
    "softplus": (lambda x, y: sq(jax.nn.softplus(x + 100)), "not known to be linear|branches"),
    "clip": (lambda x, y: sq(jnp.clip(x, -1e6, 1e6)), "`m(ax|in)`"),
    "abs": (lambda x, y: -jnp.abs(x).sum(), "`abs`"),
    "far branch": (lambda x, y: sq(jnp.where(x > 50, 0.0, x)), "part of the range"),
    "truncation": (lambda x, y: jnp.where(x[0] < 1e9, 0.0, -jnp.inf), "part of the range"),
    "cond on x": (lambda x, y: lax.cond(x[0] > 50, lambda: 1.0, lambda: 0.0), "part of the range"),
    "tiny quartic": (lambda x, y: -1e-9 * jnp.sum(x**4), "power"),
    "square of a square": (lambda x, y: 1e-30 * sq(x * x), "degree above two"),
    "triple product": (lambda x, y: x[0] * x[1] * x[2], "degree above two"),
    "norm": (lambda x, y: -jnp.linalg.norm(x), "`sqrt`"),
    "square of a root": (lambda x, y: sq(jnp.sqrt(x + 100)), "`sqrt`"),
    "root of an indefinite form": (lambda x, y: sq(jnp.sqrt(99 - x @ x)), "`sqrt`"),
    "stop_gradient": (lambda x, y: sq(x * lax.stop_gradient(x)), "degree above two"),
    "false derivative": (lambda x, y: -quartic_that_claims_to_be_linear(x).sum(), "power"),
    "for some y": (lambda x, y: jnp.where(y > 40, jnp.sin(x).sum(), 0.0), "`sin`"),
    "in one branch": (lambda x, y: lax.cond(y > 40, jnp.cos, jnp.negative, x).sum(), "`cos`"),
    "zero at the start": (lambda x, y: y * jnp.tanh(x).sum(), "`tanh`"),
    "difference of obstacles": (lambda x, y: jnp.exp(x)[0] - jnp.exp(x)[1], "`exp`"),
    "loop": (lambda x, y: sq(recurrence(lambda s: s * x[0], x)), "degree above two"),
    "while": (lambda x, y: lax.while_loop(lambda v: v > 9, lambda v: v / 2, x[0]), "`while`"),
    "scale in x": (lambda x, y: sq(DATA / x[0]), "divides"),
    "matrix in x": (lambda x, y: sq(jnp.linalg.solve(POSITIVE + jnp.diag(x), DATA)), "`lu`"),
    "index from x": (lambda x, y: jnp.asarray(DATA)[x[0].astype(int)], "integer or an index"),
    "sort": (lambda x, y: sq(jnp.sort(x) - DATA), "`sort`"),
    "maximum": (lambda x, y: x.max(), "`reduce_max`"),
}


def with_prior(term):
    return lambda x, y: term(x, y) + sq(x) / 2 - y**2 / 2


@pytest.mark.parametrize("name", QUADRATIC)
def test_a_quadratic_has_its_exact_marginal(name):
    log_joint = with_prior(QUADRATIC[name])
    model = marco.from_joint(log_joint, np.zeros(6), start_at_zero)
    assert_marginal_is_exact(model, log_joint, np.zeros(6), [np.float64(-0.7), np.float64(0.9)])


@pytest.mark.parametrize("name", NOT_QUADRATIC)
def test_anything_else_is_refused_with_the_reason(name):
    term, reason = NOT_QUADRATIC[name]
    with pytest.raises(ValueError, match=f"not Gaussian in 'x'.*({reason})"):
        marco.from_joint(with_prior(term), np.zeros(6), start_at_zero)


def test_a_refusal_names_the_part_of_x_and_the_line():
    def log_joint(x, y):
        return sq(x["fine"]) + sq(jnp.exp(x["rate"]))

    with pytest.raises(ValueError, match=r"not Gaussian in 'rate':.*test_proof\.py:\d+"):
        marco.from_joint(log_joint, {"fine": np.zeros(2), "rate": 0.0}, start_at_zero)
