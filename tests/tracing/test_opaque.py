"""Whatever is computed from y alone is run as it stands: solvers, loops, callbacks, own rules."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpyro import sample
from scipy import special, stats

import marco

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES, DATA = np.arange(5.0), np.array([2.1, 1.2, 1.3, 0.8, 1.1])


def decay(rate):
    return jnp.exp(-rate * TIMES)


@jax.custom_vjp
def with_own_vjp(rate):
    return decay(rate)


with_own_vjp.defvjp(lambda rate: (decay(rate),) * 2, lambda value, bar: (-bar @ (TIMES * value),))
with_own_jvp = jax.custom_jvp(decay)
with_own_jvp.defjvps(lambda tangent, value, rate: -TIMES * value * tangent)
with_own_vmap = jax.custom_batching.custom_vmap(decay)
with_own_vmap.def_vmap(lambda size, batched, rates: (decay(rates[:, None]), True))


def by_small_steps(rate):
    """Only a loop inside a `custom_vjp` is given up."""
    state = lax.while_loop(
        lambda s: s[0] < 6000, lambda s: (s[0] + 1, s[1] + rate / 6000), (0, 0.0)
    )
    return decay(state[1])


def by_while(rate):
    def step(state):
        return state[0] + 1, state[1].at[state[0]].set(jnp.exp(-rate * state[0]))

    return lax.while_loop(lambda state: state[0] < 5, step, (0, jnp.zeros(5)))[1]


def by_callback(rate):
    like = jax.ShapeDtypeStruct((5,), rate.dtype)
    return jax.pure_callback(
        lambda r: np.exp(-float(r) * TIMES), like, rate, vmap_method="sequential"
    )


with_callbacks = jax.custom_jvp(by_callback)
with_callbacks.defjvps(lambda tangent, _, rate: -TIMES * by_callback(rate) * tangent)


def by_root(rate):
    root = lax.custom_root(lambda v: v - rate, 1.0, lambda f, v: v - f(v), lambda g, v: v / g(1.0))
    return decay(root)


def by_iteration(rate):
    return decay(jax.scipy.sparse.linalg.cg(lambda v: 2 * v, jnp.full(2, 2 * rate))[0][0])


# Each is exp(-rate * TIMES).
CURVES = {
    "odeint": lambda rate: odeint(lambda z, t, rate: -rate * z, 1.0, TIMES, rate),
    "odeint of a closure": lambda rate: odeint(lambda z, t: -rate * z, jnp.ones(2), TIMES)[:, 0],
    "odeint under vmap": lambda rate: jax.vmap(
        lambda r: odeint(lambda z, t, r: -r * z, 1.0, TIMES, r)
    )(rate * np.array([3.0, 1.0]))[1],
    "custom_vjp": with_own_vjp,
    "custom_jvp": with_own_jvp,
    "custom_vmap": with_own_vmap,
    "while_loop": by_while,
    "a long while_loop": by_small_steps,
    "pure_callback": by_callback,
    "callbacks in a rule": with_callbacks,
    "custom_root": by_root,
    "cg": by_iteration,
    "switch": lambda rate: lax.switch((rate > 1).astype(int), [decay, with_own_vjp], rate),
    "in a scan": lambda rate: lax.map(lambda r: with_own_vjp(r), jnp.full(20, rate))[7],
    "expm": lambda rate: jnp.diag(jax.scipy.linalg.expm(jnp.diag(-rate * TIMES), max_squarings=30)),
}


def model_of(curve):
    def program():
        mean = curve(sample("rate", dist.HalfNormal(1))) + sample("level", dist.Normal())
        sample("data", dist.Normal(mean, 0.3), obs=DATA)

    return marco.from_numpyro(program)


def exact(log_rate):
    rate = np.exp(log_rate)
    residuals = DATA - np.exp(-np.multiply.outer(rate, TIMES))
    fit = stats.multivariate_normal(cov=0.09 * np.eye(5) + 1).logpdf(residuals)
    return fit + stats.halfnorm.logpdf(rate) + log_rate


def assert_exact(model):
    assert "marginalised: level" in str(model)
    assert float(model.log_marginal({"rate": -0.4})) == pytest.approx(exact(-0.4), abs=1e-5)


def test_each_kind_of_operation_gives_the_exact_marginal():
    """In one model, as a wrong one would move their mean."""
    assert_exact(model_of(lambda rate: sum(f(rate) for f in CURVES.values()) / len(CURVES)))


def cases(quick):
    return [
        pytest.param(name, marks=pytest.mark.slow if name == quick else pytest.mark.whole)
        for name in CURVES
    ]


@pytest.mark.filterwarnings("error::marco.ConvergenceWarning")
@pytest.mark.parametrize("name", cases("odeint"))
def test_the_posterior_matches_quadrature(name):
    model = model_of(CURVES[name])
    assert_exact(model)
    rate = marco.sample(model, progress=False).posterior["rate"].values
    grid = np.linspace(-14, 3, 2000)
    expected = special.softmax(exact(grid)) @ np.exp(grid)
    assert abs(rate.mean() - expected) < 4.5 * marco.diagnose(rate).mcse_mean


@pytest.mark.slow
def test_the_gradient_follows_own_rules_and_a_stiff_equation_is_given_up():
    model = model_of(lambda rate: (CURVES["odeint"](rate) + with_callbacks(rate)) / 2)
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(lambda y: model.log_marginal({"rate": y})))
        (_, gradient), (far_out, _) = jax.device_get([both(-0.4), both(14.0)])
    assert gradient == pytest.approx((exact(-0.3999) - exact(-0.4001)) / 2e-4, rel=1e-4)
    assert far_out == -np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::marco.ConvergenceWarning")
def test_draws_that_a_loop_cuts_off_are_warned_of():
    endless = jax.custom_vjp(lambda y: lax.while_loop(lambda v: v > 1, lambda v: v, y))
    endless.defvjp(lambda y: (y, None), lambda _, bar: (bar,))

    def log_joint(x, y):
        return -(x**2 + endless(y) ** 2) / 2

    model = marco.from_joint(log_joint, 0.0, lambda key: 0.0)
    with pytest.warns(UserWarning, match=r"cut off there. A solver .* gives NaN after 5,000"):
        marco.sample(model, kernel="rwm", chains=1, warmup=50, draws=200, progress=False)
