import mmap

import arviz as az
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import marco
from marco.diagnostics import _diagnose


def autoregressive(rng, shape, correlation):
    return lfilter([1], [1, -correlation], rng.standard_normal(shape), axis=1)


def with_rejections(rng, shape, acceptance):
    held = np.maximum.accumulate((rng.random(shape) < acceptance) * np.arange(shape[1]), axis=1)
    return np.take_along_axis(rng.standard_normal(shape), held, axis=1)


KINDS = {
    "independent": lambda rng, shape: rng.standard_normal(shape),
    "correlated": lambda rng, shape: autoregressive(rng, shape, 0.8),
    "slow": lambda rng, shape: autoregressive(rng, shape, 0.995),
    "antithetic": lambda rng, shape: autoregressive(rng, shape, -0.9),
    "rejections": lambda rng, shape: with_rejections(rng, shape, 0.3),
    "counts": lambda rng, shape: rng.poisson(2, shape),
    "binary": lambda rng, shape: rng.integers(2, size=shape),
    "heavy tails": lambda rng, shape: rng.standard_cauchy(shape) ** 3,
    "large offset": lambda rng, shape: 1e9 + autoregressive(rng, shape, 0.5),
    "nearly equal": lambda rng, shape: -1 + 1e-10 * rng.standard_normal(shape),
    "shifted chains": lambda rng, shape: rng.standard_normal(shape) + np.arange(shape[0])[:, None],
    "unequal spread": lambda rng, shape: rng.normal(0, 1 + np.arange(shape[0])[:, None], shape),
    "signed zeros": lambda rng, shape: np.round(rng.standard_normal(shape)),
    "float32": lambda rng, shape: (5 + rng.standard_normal(shape) / 1e3).astype(np.float32),
}


@pytest.fixture(autouse=True, scope="module")
def without_numba():
    """Where Numba is installed, ArviZ 0.x takes a one-pass variance that a large offset ruins."""
    with pytest.MonkeyPatch.context() as patch:
        if hasattr(az, "Numba"):
            patch.setattr(az.Numba, "numba_flag", False)
        yield


def by_arviz(draws):
    draws = np.asarray(draws, float)
    return np.array(
        [
            az.rhat(draws),
            az.ess(draws, method="bulk"),
            az.ess(draws, method="tail", prob=(0.05, 0.95)),
            np.squeeze(az.mcse(draws, method="mean")),
        ],
        float,
    )


@pytest.mark.parametrize("shape", [(4, 1000), (3, 501), (2, 37)])
def test_equals_arviz(shape):
    rng = np.random.default_rng(0)
    variables = [make(rng, shape) for make in KINDS.values()]
    together = np.array(marco.diagnose(np.stack(variables, axis=-1)))
    for i, (kind, draws) in enumerate(zip(KINDS, variables, strict=True)):
        np.testing.assert_allclose(together[:, i], by_arviz(draws), rtol=1e-6, err_msg=kind)
        np.testing.assert_allclose(marco.diagnose(draws), together[:, i], rtol=1e-12)
    alone = _diagnose.rhat_alone(np.stack(variables, axis=-1))
    np.testing.assert_allclose(alone, together[0], rtol=1e-12)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(2, 5), st.integers(4, 80), st.floats(-0.95, 0.99), st.integers(0, 2**32))
def test_equals_arviz_at_any_short_length(chains, length, correlation, seed):
    draws = autoregressive(np.random.default_rng(seed), (chains, length), correlation)
    np.testing.assert_allclose(marco.diagnose(draws), by_arviz(draws), rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_do_not_matter(scale):
    draws = autoregressive(np.random.default_rng(1), (4, 300), 0.5)
    expected = np.array(marco.diagnose(draws)) * [1, 1, 1, scale]
    np.testing.assert_allclose(marco.diagnose(draws * scale), expected, rtol=1e-4)


def test_constant_or_non_finite_never_looks_good_and_spares_its_neighbours():
    draws = np.random.default_rng(2).standard_normal((4, 100, 6))
    draws[..., 1] = 3
    draws[..., 2] = np.arange(4)[:, None]
    draws[1, 5, 3], draws[2, 7, 4], draws[0, 0, 5] = np.nan, np.inf, -np.inf
    found = np.array(marco.diagnose(draws))
    np.testing.assert_allclose(found[:, 0], by_arviz(draws[..., 0]), rtol=1e-6)
    assert found[:, 1:].T.tolist() == 5 * [[np.inf, 0, 0, np.inf]]


def test_one_chain_stuck_at_the_median_is_seen():
    draws = np.random.default_rng(3).standard_normal((8, 1000))
    draws[0] = 0
    assert marco.diagnose(draws).rhat > 1.05


def test_single_chain_compares_its_halves():
    draws = np.random.default_rng(4).standard_normal((1, 1000))
    assert marco.diagnose(draws).rhat < 1.01
    assert marco.diagnose(draws + np.linspace(0, 3, 1000)).rhat > 1.1


def test_files_and_strided_views_equal_arrays(tmp_path, monkeypatch):
    draws = np.random.default_rng(5).standard_normal((2, 60, 5, 7)).astype(np.float32)
    expected = np.array(marco.diagnose(draws))
    assert expected.shape == (4, 5, 7)
    monkeypatch.setattr(_diagnose, "READ_BYTES", 4 * 120 * 4)
    np.save(tmp_path / "x.npy", draws)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    np.testing.assert_allclose(marco.diagnose(mapped), expected, rtol=1e-12)
    np.testing.assert_allclose(marco.diagnose(mapped[..., ::2]), expected[..., ::2], rtol=1e-12)


def test_edits_to_a_private_map_survive(tmp_path):
    np.save(tmp_path / "x.npy", np.zeros((2, 600)))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="c")
    mapped[:] = np.random.default_rng(6).standard_normal(mapped.shape)
    assert marco.diagnose(mapped).ess_bulk > 600
    assert mapped.all()


def test_draws_in_an_anonymous_map_survive():
    mapped = np.ndarray((2, 600), float, mmap.mmap(-1, 9600, access=mmap.ACCESS_COPY))
    mapped[:] = np.random.default_rng(6).standard_normal(mapped.shape)
    mapped.flags.writeable = False
    assert marco.diagnose(mapped).ess_bulk > 600
    assert mapped.all()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"\[chain, draw"):
        marco.diagnose(np.zeros(10))
    with pytest.raises(TypeError, match="real numbers"):
        marco.diagnose({"y": np.zeros((2, 10))})
