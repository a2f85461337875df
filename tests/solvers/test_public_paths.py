"""What uses an experimental or private part of another library has a public path as well."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from marco.runtime._host import on_host

WITHOUT_EXPERIMENTS = """
import builtins

original = builtins.__import__

def blocked(name, scope=None, local=None, names=(), level=0):
    ours = (scope or {}).get("__name__", "").startswith("marco")
    if ours and (name.startswith("jax.experimental") or "experimental" in (names or ())):
        raise ModuleNotFoundError(name)
    return original(name, scope, local, names, level)

builtins.__import__ = blocked

import jax.numpy as jnp
import numpy as np
import marco

size, data = 300, np.random.default_rng(0).normal(size=300)

def log_joint(x, y):
    rough = jnp.sum(jnp.diff(x) ** 2) + x.sum() ** 2
    return -(rough + jnp.exp(y) * jnp.sum((x - data) ** 2) - size * y + y**2) / 2

model = marco.from_joint(log_joint, data, lambda key: 0.0)
posterior = marco.sample(model, chains=2, draws=300, progress=False).posterior
assert posterior.attrs["solver"] == "sparse"

steps, grid = np.diff(np.eye(size), axis=0), np.linspace(-1, 1.5, 200)
precisions, vectors = np.linalg.eigh(steps.T @ steps + 1)
variances = 1 / precisions + np.exp(-grid)[:, None]
weights = -(np.sum(np.log(variances) + (data @ vectors) ** 2 / variances, axis=1) + grid**2) / 2
y = posterior["y"].values
expected = np.average(grid, weights=np.exp(weights - weights.max()))
assert abs(y.mean() - expected) < 4.5 * marco.diagnose(y).mcse_mean
"""


@pytest.mark.slow
def test_marco_imports_and_samples_with_no_experimental_module_of_jax():
    subprocess.run([sys.executable, "-c", WITHOUT_EXPERIMENTS], check=True, timeout=300)


def test_the_public_callback_keeps_doubles_and_large_arrays_on_many_threads(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
    values = 1 + 1e-12 * np.arange(50_000)
    like = {"shifted": jax.ShapeDtypeStruct(values.shape, np.float64)}
    shift = on_host(lambda array, by, nothing: {"shifted": array + by}, like)

    def program(by):
        return shift(values * by, by, np.zeros((0, 3)))["shifted"]

    @jax.enable_x64(True)
    def run(by):
        return np.asarray(compiled(by))

    compiled, shifts = jax.jit(program), np.arange(32.0)
    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_array_equal(
            list(pool.map(run, shifts)), np.outer(shifts, values) + shifts[:, None]
        )
    with jax.enable_x64(True), pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda by: program(by).sum())(1.0)
