"""However a long series is written, its marginal is a Kalman filter's likelihood."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import marco

pytestmark = pytest.mark.usefixtures("quick_compilation")

STEPS = 2500
RNG = np.random.default_rng(0)
PRICE = RNG.normal(size=STEPS)
DATA = np.cumsum(RNG.normal(0, 0.3, STEPS)) + 2 * PRICE + RNG.normal(size=STEPS)
DATA[RNG.random(STEPS) < 0.1] = DATA[1000:1200] = np.nan
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())
TREND = np.array([[1.0, 1.0], [0.0, 1.0]])
SEASON = np.vstack([-np.ones(3), np.eye(2, 3)])


def kalman(transition, covariance, read, noise):
    """The state is zero before the first step. One more holds the regressor's coefficient."""
    size = len(transition) + 1
    model = KalmanFilter(1, size, tolerance=0)
    model.bind(DATA[:, None].copy())
    model["design"] = np.vstack([np.outer(read, np.ones(STEPS)), PRICE])[None]
    model["obs_cov"], model["selection"] = [[noise**2]], np.eye(size)
    model["transition"], model["state_cov"] = block_diag(transition, 1), block_diag(covariance, 0)
    model.initialize_known(np.zeros(size), block_diag(covariance, 9))
    return model.loglike()


def model_of(write):
    def model():
        y = sample("y", FLAT.expand([4]))
        mean = write(*jnp.exp(y[1:])) + sample("beta", dist.Normal(0, 3)) * PRICE
        sample("data", dist.Normal(mean, jnp.exp(y[0])).mask(~np.isnan(DATA)), obs=DATA)

    return model


def white(name, *shape):
    return sample(name, dist.Normal().expand([STEPS, *shape]))


def lagged(x, by=1):
    return jnp.concatenate([jnp.zeros(by), x[:-by]])


def by_differences(a, b, c):
    slope = sample("slope", dist.GaussianRandomWalk(b, STEPS))
    level, season = (sample(name, FLAT.expand([STEPS])) for name in ("level", "season"))
    sums = jnp.convolve(season, np.ones(4))[:STEPS]
    numpyro.factor("steps", dist.Normal(lagged(level + slope), a).log_prob(level).sum())
    numpyro.factor("sums", dist.Normal(0, c).log_prob(sums).sum())
    return level + season


def by_innovations(a, b, c):
    def step(past, shock):
        new = c * shock - past.sum()
        return jnp.append(new, past[:-1]), new

    level = jnp.cumsum(a * white("level") + lagged(b * jnp.cumsum(white("slope"))))
    return level + scan(step, jnp.zeros(3), white("season"))[1]


def by_scan(a, b, c):
    def step(state, _):
        level, slope, past = state
        level = sample("level", dist.Normal(level + slope, a))
        slope += b * sample("slope", dist.Normal())
        season = sample("season", dist.Normal(-past.sum(), c))
        return (level, slope, jnp.append(season, past[:-1])), level + season

    return scan(step, (0.0, 0.0, jnp.zeros(3)), None, length=STEPS)[1]


def seasonal(a, b, c):
    return block_diag(TREND, SEASON), np.diag([a, b, c, 0, 0]) ** 2, [1, 0, 1, 0, 0]


def turning(a, b, c, xp=np):
    transition = xp.array([[1 / (1 + a), 1.0], [-0.1, 0.5]])
    return transition, xp.array([[b**2, b * c / 2], [b * c / 2, c**2]]), [1, 0]


def by_state_space(*y):
    transition, covariance, _ = turning(*y, jnp)
    return sample("state", dist.GaussianStateSpace(STEPS, transition, covariance))[:, 0]


def by_vector_scan(*y):
    transition, covariance, _ = turning(*y, jnp)

    def step(state, _):
        state = sample("state", dist.MultivariateNormal(transition @ state, covariance))
        return state, state[0]

    return scan(step, jnp.zeros(2), None, length=STEPS)[1]


def by_lags(a, b, c):
    x = sample("x", FLAT.expand([STEPS]))
    numpyro.factor(
        "lags", dist.Normal(lagged(x) / (1 + a) - b * lagged(x, 2) / (1 + b), c).log_prob(x)
    )
    return x


def autoregressive(a, b, c):
    return [[1 / (1 + a), -b / (1 + b)], [1, 0]], np.diag([c**2, 0]), [1, 0]


def by_double_cumsum(a, b, c):
    return jnp.cumsum(jnp.cumsum(b * white("x")))


def second_order(a, b, c):
    return [[2, -1], [1, 0]], np.diag([b**2, 0]), [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("write", "matrices"),
    [
        pytest.param(by_differences, seasonal, marks=pytest.mark.whole),
        (by_innovations, seasonal),
        (by_scan, seasonal),
        (by_state_space, turning),
        pytest.param(by_vector_scan, turning, marks=pytest.mark.whole),
        pytest.param(by_lags, autoregressive, marks=pytest.mark.whole),
        pytest.param(by_double_cumsum, second_order, marks=pytest.mark.whole),
    ],
    ids=lambda function: function.__name__,
)
def test_the_marginal_is_the_filters_likelihood(write, matrices):
    model = marco.from_numpyro(model_of(write))
    assert "with the sparse solver" in str(model)
    assert "sampled: y[4]" in str(model)
    for sds in ([1.0, 0.3, 0.01, 0.1], [1.2, 1e-8, 1e-8, 1e-6], [1e-4, 2.0, 0.5, 3.0]):
        expected = kalman(*matrices(*sds[1:]), sds[0])
        assert float(model.log_marginal({"y": np.log(sds)})) == pytest.approx(expected, rel=1e-8)
