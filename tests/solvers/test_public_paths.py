"""What uses an experimental or private part of another library has a public path as well."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import sparse

from marco.runtime._host import on_host
from marco.solvers.sparse.factors import _lapack, _substitution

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


@pytest.mark.parametrize("columns", [(), (3,)])
@pytest.mark.parametrize("storage", ["csc", "csr"])
def test_both_ways_to_substitute_solve_a_triangle(storage, columns):
    rng = np.random.default_rng(0)
    below = np.tril(rng.normal(size=(30, 30)) * (rng.random((30, 30)) < 0.2), -1)
    stored = np.s_[:, :25] if storage == "csc" else np.s_[5:]
    kept, right = np.zeros_like(below), rng.normal(size=(30, *columns))
    kept[stored] = below[stored]
    matrix = getattr(sparse, f"{storage}_array")(kept[stored])
    for method in (_substitution._public, _substitution._method()):
        method(storage, matrix.indptr, matrix.indices, matrix.data, x := right.copy())
        np.testing.assert_allclose(x, np.linalg.solve(np.eye(30) - kept, right), atol=1e-10)


def test_both_ways_to_lapack_give_the_factor_and_the_place_of_a_failure():
    root = np.random.default_rng(0).normal(size=(9, 6))
    for method in (_lapack._public, _lapack._method()):
        matrix = root.T @ root
        assert not method(matrix)
        np.testing.assert_allclose(np.triu(matrix), np.linalg.cholesky(root.T @ root).T)
        assert method(np.diag([1.0, 2.0, -1.0, 1.0])) == 3


def test_a_private_entry_that_has_changed_or_gone_is_not_used(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.sparse._sparsetools", None)
    assert _substitution._method.__wrapped__() is _substitution._public
    assert not _substitution._adds_up(lambda *arguments: None)
    entries = _lapack.cython_lapack.__pyx_capi__
    monkeypatch.setitem(entries, "dpotrf", entries["dlamch"])
    assert _lapack._method.__wrapped__() is _lapack._public
