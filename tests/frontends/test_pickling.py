"""A built model can be pickled, on every route, and then gives the same draws."""

import copy
import dataclasses
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats
from support.checks import short_run
from support.formulas import bambi_model

import marco
from marco.runtime import _recipe

pytestmark = pytest.mark.slow

COUNTS = np.array([3, 0, 1, 7, 2, 2])
MATRIX = np.random.default_rng(0).normal(size=(6, 4))


def numpyro_model(prior, likelihood, data=COUNTS):
    def model(data):
        sample("data", likelihood(sample("u", prior(sample("tau", dist.LogNormal())))), obs=data)

    return marco.from_numpyro(model, data)


def independent(tau):
    return dist.Normal(0, tau).expand([6])


def poisson(u):
    return dist.Poisson(jnp.exp(u))


def pymc_model():
    import pymc as pm

    with pm.Model() as source:
        pm.Normal(
            "data", pm.Normal("u", 0, pm.HalfNormal("tau")), observed=pm.Data("y", COUNTS / 2)
        )
        model = marco.from_pymc(source)
        pm.set_data({"y": np.zeros(6)})  # which is not the built model's business
    return model


def joint_model():
    def log_joint(x, y):
        return -jnp.sum((x - COUNTS) ** 2 + (x * jnp.exp(y)) ** 2) - y**2

    return marco.from_joint(log_joint, np.zeros(6), jax.random.normal)


BUILDS = {
    "gaussian": lambda: numpyro_model(independent, dist.Normal),
    "gaussian, sparse": lambda: numpyro_model(
        lambda tau: dist.GaussianRandomWalk(tau, 3000), dist.Normal, np.sin(np.arange(3000.0))
    ),
    "gaussian, from PyMC": pymc_model,
    "gaussian, from Bambi": lambda: marco.from_bambi(bambi_model("gaussian")),
    "gaussian, from a joint density": joint_model,
    "quadrature": lambda: numpyro_model(independent, poisson),
    "transport": lambda: numpyro_model(lambda tau: dist.GaussianRandomWalk(tau, 6), poisson),
    "spectral": lambda: marco.from_operator(MATRIX, COUNTS, prior="identity"),
    "iterative": lambda: marco.from_operator(
        lambda x, gain: gain * MATRIX @ x, COUNTS, 4, parameters={"gain": stats.uniform(1, 1)}
    ),
}


def draws(model):
    result = short_run(model, kernel="auto", draws=20)
    return result.posterior.attrs["route"], {n: a.values for n, a in result.posterior.items()}


@pytest.mark.whole
@pytest.mark.parametrize("name", BUILDS)
def test_a_model_that_has_run_gives_the_same_draws_once_unpickled(name):
    route, expected = draws(model := BUILDS[name]())
    assert route == name.partition(",")[0]
    np.testing.assert_equal(draws(cloudpickle.loads(cloudpickle.dumps(model))), (route, expected))


@pytest.mark.whole
def test_a_new_process_without_64_bit_builds_the_same_model():
    with jax.enable_x64(True):
        model = numpyro_model(
            lambda tau: dist.Normal(1e8, tau), dist.Normal, jnp.asarray(1e8 + COUNTS / 7)
        )
    script = "import pickle, sys; model = pickle.load(sys.stdin.buffer)"
    script += "; print(model.log_marginal({'tau': 0.3}).item())"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    found = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps(model), env=environment
    )
    assert float(found) == pytest.approx(model.log_marginal({"tau": 0.3}).item(), rel=1e-13)


@pytest.mark.parametrize("name", ["gaussian, from PyMC", "spectral"])
def test_an_unpickled_model_has_the_same_marginal(name):
    model = BUILDS[name]()
    y = model.init(jax.random.key(0))
    assert pickle.loads(cloudpickle.dumps(model)).log_marginal(y) == model.log_marginal(y)


def test_the_pickle_holds_the_data_as_they_were_and_any_field_that_was_replaced():
    data = COUNTS / 2
    model = dataclasses.replace(numpyro_model(independent, dist.Normal, data), init=lambda key: 7)
    data[:] = 0
    loaded = pickle.loads(cloudpickle.dumps(model))
    exact = stats.norm.logpdf(COUNTS / 2, 0, 2**0.5).sum() + stats.norm.logpdf(0)
    assert float(loaded.log_marginal({"tau": 0.0})) == pytest.approx(exact)
    assert loaded.init(None) == 7
    assert copy.copy(model).log_marginal is model.log_marginal
    assert copy.deepcopy(model).log_joint is model.log_joint  # nothing was built again


def test_data_too_large_to_copy_are_refused_once_they_have_changed(monkeypatch):
    monkeypatch.setattr(_recipe, "SNAPSHOT_BYTES", 0)
    matrix = MATRIX.copy()
    model = marco.from_operator(matrix, COUNTS, prior="identity")
    pickle.loads(pickle.dumps(model))
    matrix[2, 1] += 1e-4
    with pytest.raises(ValueError, match="its data have changed"):
        pickle.loads(pickle.dumps(model))


def test_what_cannot_be_pickled_fails_only_when_that_is_asked_for():
    lock = threading.Lock()
    model = marco.from_operator(lambda x: lock and MATRIX @ x, COUNTS, 4, prior="identity")
    with pytest.raises(TypeError, match="lock"):
        cloudpickle.dumps(model)


@pytest.mark.whole
def test_the_simulation_study_has_its_coverage(tmp_path):
    script = Path(__file__).parents[2] / "examples" / "simulation_study.py"
    printed = subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True)
    covered, _, total = printed.split()[:3]
    assert stats.binomtest(int(covered), int(total), 0.9).pvalue > 0.01
    assert (tmp_path / "simulation_study.png").stat().st_size > 10_000
