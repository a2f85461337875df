"""The unrolled generator, against JAX's and against the formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from marco.runtime._random import complex_normal, normal, threefry
from marco.runtime.compiling._xla import supported


def test_unrolled_generator_is_jaxs():
    key, counters = jnp.array([123, 4_000_000_000], np.uint32), jnp.arange(50, dtype=np.uint32)
    expected = threefry_2x32(key, jnp.concatenate([0 * counters, counters]))
    np.testing.assert_array_equal(np.concatenate(threefry(key, counters)), expected)


@pytest.mark.parametrize(("bits", "tolerance"), [(32, 2e-5), (64, 2e-14)])
def test_series_give_box_and_mullers_normals(bits, tolerance):
    top = 2**bits
    a, b = np.random.default_rng(0).integers(top, size=(2, 1000), dtype=f"uint{bits}")
    a[:2], b[:4] = [0, top - 1], [0, top // 2 - 1, top // 2, top - 1]
    expected = np.sqrt(-np.log((a + 0.5) / float(top))) * np.exp(2j * np.pi * b / float(top))
    with jax.enable_x64(bits == 64):
        real, imag = map(np.asarray, jax.jit(complex_normal)(a, b))
    np.testing.assert_allclose(real + 1j * imag, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("size", [1, 4, 7, pytest.param(257, marks=pytest.mark.slow)])
def test_normals_are_independent_and_standard(size):
    count = 50_000 if size < 10 else 10_000
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(size), count)
        draws = np.asarray(jax.jit(jax.vmap(lambda key: normal(key, size)))(keys))
    assert (draws.shape, draws.dtype) == ((count, size), np.float64)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    correlation = np.corrcoef(np.hstack([draws, draws**2]).T)
    assert np.abs(correlation - np.eye(2 * size)).max() < 5 * np.sqrt(5 / count)


def test_an_option_that_xla_lacks_is_dropped():
    known = {"xla_backend_optimization_level": 0}
    assert supported(known | {"xla_no_such_option": True}) == known
