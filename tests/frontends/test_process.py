"""Building a model leaves the user's process as it was, and hides no bug of ours."""

import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats
from support.checks import short_run
from support.intercepts import intercepts

import marco
from marco.solvers import _choice
from marco.tracing.rules import _dispatch

pytestmark = pytest.mark.usefixtures("quick_compilation")


def test_models_can_be_built_in_threads():
    def program(data):
        effect = sample("effect", dist.Normal(0, sample("sd", dist.LogNormal())).expand([3]))
        sample("data", dist.Normal(effect), obs=data)

    data, interval = np.arange(12.0).reshape(4, 3), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)  # so that a race shows
    try:
        with ThreadPoolExecutor(4) as pool:
            models = list(pool.map(lambda row: marco.from_numpyro(program, row), data))
    finally:
        sys.setswitchinterval(interval)
    exact = stats.norm.logpdf(data, 0, 2**0.5).sum(axis=1) + stats.norm.logpdf(0)
    np.testing.assert_allclose([model.log_marginal({"sd": 0.0}) for model in models], exact)


@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_the_users_compiled_functions_outlive_refusals_and_runs():
    data, traces = 1e3 + np.array([0.1, 0.2]), []

    @jax.jit
    def users_own(t):
        traces.append(t)
        return t * data

    def program(likelihood):
        sample("data", likelihood(sample("x", dist.Normal(1e3))), obs=data)

    by_hand = marco.Model(lambda y: -(y**2), lambda key, y: y + data, jax.random.normal)
    with jax.enable_x64(False):
        users_own(1.0)
        with pytest.raises(ValueError, match="not finite"):
            marco.from_numpyro(program, lambda x: dist.Poisson(x * x))
        found = marco.from_numpyro(program, dist.Normal).log_marginal({})
        posterior = short_run(by_hand).posterior
        assert users_own(2.0).dtype == jax.jit(lambda t: t * data)(1.0).dtype == np.float32
    assert len(traces) == 1
    exact = stats.multivariate_normal([1e3, 1e3], np.eye(2) + 1).logpdf(data)
    assert float(found) == pytest.approx(exact, abs=1e-10)
    np.testing.assert_array_equal(posterior["x"], posterior["y"].values[..., None] + data)


@pytest.mark.parametrize("place", ["rule", "solver"])
def test_a_bug_is_not_taken_for_a_refusal(place, monkeypatch):
    """It strikes once, so a selection that went on to other sites would succeed."""
    pending = [ValueError("a planted bug")]

    def faulty(function):
        def call(*arguments, **options):
            if pending:
                raise pending.pop()
            return function(*arguments, **options)

        return call

    if place == "rule":
        monkeypatch.setitem(_dispatch._ALGEBRAIC, "mul", faulty(_dispatch._ALGEBRAIC["mul"]))
    else:
        monkeypatch.setattr(_choice, "SOLVERS", [faulty(_choice.SOLVERS[0]), *_choice.SOLVERS[1:]])
    with pytest.raises(ValueError, match=r"^a planted bug$"):
        marco.from_numpyro(intercepts)
