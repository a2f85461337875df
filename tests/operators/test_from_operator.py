"""`from_operator`: the kinds of operator, the options of `sample`, and every refusal."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import LinearOperator
from support.checks import assert_mean
from support.inverse import LAWS, blur, conditional, laplacian, quietly, simulated

import marco
from marco.routes.operators import _choice

MATRIX, DATA = simulated(20, 12)
ROUTES = ["spectral", "iterative"]
KNOWN = {"noise_precision": 80.0, "prior_precision": 2.0}
WIDTH = {"width": stats.uniform(0.4, 1.2)}


def draws(forward=MATRIX, data=DATA, sampling=None, **options):
    model = marco.from_operator(forward, data, **{"shape": (3, 4), **options})
    result = quietly(model, **{"chains": 2, "warmup": 5, "draws": 8, **(sampling or {})})
    return {name: value.values for name, value in result.posterior.items()}


def assert_same(found, expected, tolerance=2e-3):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert abs(found[name] - values).max() < tolerance * values.std(axis=(0, 1)).max()


def methods(forward=MATRIX.dot, adjoint=MATRIX.T.dot, dtype=float):
    return LinearOperator(MATRIX.shape, forward, adjoint, dtype=dtype)


def mismatched(size):
    error = np.random.default_rng(1).standard_normal(MATRIX.shape) * np.sqrt(np.mean(MATRIX**2))
    return methods(adjoint=(MATRIX + size * error).T.dot)


@pytest.mark.parametrize("route", ROUTES)
def test_every_kind_of_operator_gives_the_same_draws(route, quick_compilation):
    single = MATRIX.astype(np.float32)
    kinds = [
        MATRIX.tolist(),
        sparse.coo_matrix(MATRIX),
        sparse.csr_array(MATRIX),
        methods(),
        methods(single.dot, single.T.dot, np.float32),
        pylops.MatrixMult(MATRIX) @ pylops.Identity(12),
        lambda x: jnp.asarray(MATRIX) @ x.ravel(),
    ]
    expected = draws(route=route)
    for forward in kinds:
        assert_same(draws(forward, route=route), expected, 5e-3)


def test_an_operator_of_pylops_keeps_its_axes():
    operator = pylops.Smoothing2D((3, 3), (4, 5))
    data = operator @ np.arange(20.0).reshape(4, 5) + DATA.reshape(4, 5)
    expected = draws(operator.todense(), data.ravel(), shape=(4, 5), **LAWS)
    assert_same(draws(operator, data, shape=(4, 5), **LAWS), expected)
    with pytest.raises(ValueError, match="`dimsd` is"):
        marco.from_operator(operator, data.T, (4, 5))


def test_parameters_reach_a_jax_function_and_a_builder_alike(quick_compilation):
    options = {"data": blur(0.8) @ DATA[:12] + 0.1 * np.sin(np.arange(24) ** 2), "shape": 12}
    options |= {"parameters": WIDTH, **LAWS, "sampling": {"init": {"width": 0.9}, "warmup": 0}}
    expected = draws(lambda width: blur(width), **options)
    assert (expected["width"][:, 0] == pytest.approx(0.9)) and np.ptp(expected["width"]) > 0
    assert_same(draws(lambda x, width: blur(width, xp=jnp) @ x, **options), expected)


@pytest.mark.parametrize("route", ROUTES)
def test_default_priors_follow_the_scales(route):
    plain, gain, size = draws(route=route), 1e-7, 3e5
    expected = {
        "x": plain["x"] * size / gain,
        "noise_precision": plain["noise_precision"] / size**2,
        "prior_precision": plain["prior_precision"] * (gain / size) ** 2,
    }
    assert_same(draws(gain * MATRIX, size * DATA, route=route), expected)


def test_missing_data_can_be_marked_in_three_ways():
    lost = np.arange(20) % 7 == 0
    expected = draws(MATRIX[~lost], DATA[~lost])
    assert_same(draws(data=np.where(lost, np.nan, DATA).reshape(4, 5)), expected)
    assert_same(draws(data=np.ma.array(DATA, mask=lost)), expected)
    assert_same(draws(data=np.where(lost, np.inf, DATA), weights=~lost), expected)


@pytest.mark.parametrize("route", ROUTES)
def test_the_options_of_sample(route, tmp_path, capsys):
    model = marco.from_operator(MATRIX, DATA, (3, 4), route=route, **LAWS)
    assert f"route: {route}" in str(model) and "null space of dimension 1" in str(model)
    sizes = {"chains": 2, "warmup": 5, "draws": 8}
    kept = quietly(model, **sizes).posterior
    labels = {"dims": {"x": ["row", "column"]}, "coords": {"row": list("abc")}}
    stored = quietly(model, store=tmp_path, batch_size=3, progress=True, **labels, **sizes)
    assert "16/16" in capsys.readouterr().err
    assert np.load(tmp_path / "x.npy") == pytest.approx(kept["x"].values)
    assert json.loads((tmp_path / "store.json").read_text())["attrs"]["route"] == route
    assert stored.posterior["x"].sel(row="b").shape == (2, 8, 4)
    alone = quietly(model, conditional=False, **sizes).posterior
    assert "x" not in alone and (alone["noise_precision"] == kept["noise_precision"]).all()
    with pytest.raises(ValueError, match="outside its support"):
        marco.sample(model, init={"noise_precision": -1.0})


def test_one_block_keeps_x_while_y_stays(quick_compilation):
    found = draws(sampling={"method": "oneblock", "kernel": "rwm", "draws": 40, "batch_size": 7})
    y_moved = np.diff(found["noise_precision"]) != 0
    assert 0 < y_moved.mean() < 1
    assert (y_moved == (abs(np.diff(found["x"], axis=1)) > 1e-9).all(axis=(2, 3))).all()


def test_the_spectral_conditional_can_be_called_from_jax(quick_compilation):
    model = marco.from_operator(MATRIX, DATA, noise_precision=80.0)
    keys, y = jax.random.split(jax.random.key(0), 400), {"prior_precision": np.log(2.0)}
    x = jax.jit(jax.vmap(model.sample_conditional, (0, None)))(keys, y)
    assert_mean(x[None], conditional(MATRIX, DATA, laplacian((12,)), 80.0, 2.0)[1][0])


def test_auto_weighs_cost_and_memory():
    assert "route: spectral" in str(marco.from_operator(MATRIX, DATA))
    large = sparse.eye_array(20_000), np.sin(np.arange(20_000))
    assert "route: iterative" in str(marco.from_operator(*large, prior="identity"))


def test_a_nearly_matched_adjoint_is_measured():
    assert_same(draws(mismatched(0.01)), draws(), 0.05)  # it enters the default priors' scale
    assert_same(draws(mismatched(0.01), **LAWS), draws(**LAWS), 1e-4)
    with pytest.warns(UserWarning, match=r"differs .* by 0\.000[3-7].* approximate"):
        found = draws(mismatched(5e-4), route="iterative", **KNOWN)
    assert_same(found, draws(route="iterative", **KNOWN), 0.02)


def test_a_default_prior_that_matters_is_reported():
    with pytest.warns(UserWarning, match="no upper limit on `noise_precision`"):
        draws(MATRIX[:8], DATA[:8], sampling={"draws": 200})


def test_a_solve_that_stops_short_is_never_used_in_silence(tmp_path):
    precise = KNOWN | {"noise_precision": 1e24}
    model = marco.from_operator(MATRIX[:8], DATA[:8], route="iterative", **precise)
    with pytest.raises(ValueError, match=r"did not converge: after [\d,]+ steps"):
        marco.sample(model, store=tmp_path)
    assert not list(tmp_path.iterdir())
    single = MATRIX.astype(np.float32)
    rounded = methods(single.dot, single.T.dot, np.float32)
    options = {"route": "iterative", "noise_precision": 1e8, "prior_precision": 1.0}
    with pytest.warns(marco.ConvergenceWarning, match="stopped short"):
        marco.sample(marco.from_operator(rounded, MATRIX @ DATA[:12], **options), draws=4)


def with_nan():
    matrix = MATRIX.copy()
    matrix[3, 4] = np.nan
    return matrix


def bends(size):
    steps = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
    return steps.T @ steps


def long(prior):
    size = prior.shape[0]
    return {"forward": sparse.eye_array(20, size), "shape": size, "prior": prior}


Q = laplacian((12,))
REFUSALS = {
    "take zero to zero": {"forward": methods(lambda x: MATRIX @ x + 1)},
    "not linear: A": {"forward": lambda x: MATRIX @ jnp.clip(x.ravel(), -255, 255)},
    "adjoint is wrong": {"forward": methods(adjoint=np.linalg.pinv(MATRIX).dot)},
    "3 times too large": {"forward": methods(adjoint=(3 * MATRIX).T.dot)},
    "iterative route accepts up to": {"forward": mismatched(0.01), "route": "iterative"},
    "no `rmatvec`": {"forward": methods(adjoint=None)},
    "`matvec` failed": {"forward": methods(lambda x: x)},
    "`forward` gives values that are not finite": {"forward": with_nan()},
    "adjoint gives values that are not finite": {"forward": methods(adjoint=with_nan().T.dot)},
    "gives zero for every x": {"forward": 0 * MATRIX},
    "complex values": {"forward": methods((1j * MATRIX).dot, dtype=complex)},
    "`forward` is a str": {"forward": "radon"},
    "cannot trace": {"forward": lambda x: MATRIX @ np.asarray(x).ravel()},
    "fails on an x of shape": {"forward": lambda x: MATRIX @ x},
    "Pass `shape=`": {"forward": lambda x: x, "shape": None},
    "a row for each datum": {"forward": MATRIX.T},
    "makes 15 unknowns": {"shape": (3, 5)},
    r"returns shape \(4, 3\)": {"forward": lambda x: x.T, "data": np.ones((3, 4))},
    "`shape` must be at least 1": {"shape": (-3, -4)},
    "must hold real numbers": {"data": 1j * DATA},
    "`data` has values that are not finite": {"data": np.where(DATA > 3, np.inf, DATA)},
    "no observed value": {"data": DATA * np.nan},
    "give the default priors no scale": {"data": MATRIX.sum(axis=1)},
    "`weights` has shape": {"weights": np.ones(12)},
    "finite and not negative": {"weights": -np.ones(20)},
    "Unknown route": {"route": "fast"},
    "Unknown prior": {"prior": "tv"},
    "must be positive": {"noise_precision": 0},
    r"prior_precision\[1\]` must be positive": {"prior_precision": (1, -1)},
    "goes in `weights`": {"noise_precision": np.ones(20)},
    "one to three dimensions": {"shape": (2, 2, 3, 1)},
    "`prior` is a NoneType": {"prior": None},
    "square precision": {"prior": Q[1:]},
    "not symmetric": {"prior": np.triu(Q)},
    "`prior` must be finite": {"prior": Q * np.nan},
    "negative eigenvalue, so": {"prior": Q - 0.01 * np.eye(12)},
    "cannot tell from zero": long(bends(5000)),
    "over 256 dimensions": long(sparse.diags_array(np.arange(300) < 10, dtype=float)),
    "not in the null space": {"prior": Q, "null_space": np.arange(12)},
    "more null directions": {"prior": bends(12), "null_space": np.ones(12)},
    "not independent": {"prior": Q, "null_space": np.ones((12, 2))},
    "with 12 rows": {"prior": Q, "null_space": np.ones((2, 12))},
    "pin down only 0": {"forward": MATRIX - MATRIX.mean(axis=1, keepdims=True)},
    "takes up all 1 data": {"forward": MATRIX[:1], "data": DATA[:1]},
    "depend on no part of x": {
        "forward": np.vstack([0 * MATRIX[:19], MATRIX[:1]]),
        "weights": np.arange(20) < 19,
        "prior": "identity",
    },
    "takes 'width' by name": {"parameters": WIDTH},
    "Pass a dict": {"parameters": ["width"]},
    "cannot be called 'x'": {"parameters": {"x": WIDTH["width"]}},
    "continuous SciPy distribution": {"parameters": {"width": (0.4, 1.6)}},
    "at most 8": {"parameters": dict.fromkeys("abcdefghi", WIDTH["width"])},
    "returns a function": {"forward": lambda width: MATRIX.dot, "parameters": WIDTH},
    "decomposes one operator": {
        "forward": lambda width: width * MATRIX,
        "parameters": WIDTH,
        "route": "spectral",
    },
}


@pytest.mark.parametrize("words", REFUSALS)
def test_a_refusal_names_the_fault(words, quick_compilation):
    with pytest.raises((ValueError, TypeError), match=words):
        marco.from_operator(**{"forward": MATRIX, "data": DATA, "shape": (3, 4), **REFUSALS[words]})


def test_a_null_space_that_cannot_be_found_can_be_given():
    lines = np.vander(np.arange(5000), 2)
    forward = sparse.eye_array(5000, format="csr")[::250]
    model = marco.from_operator(forward, DATA, prior=bends(5000), null_space=lines)
    assert "null space of dimension 2" in str(model)


def test_a_decomposition_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(_choice, "available_memory", lambda: 1000)
    with pytest.raises(ValueError, match='Pass route="iterative"'):
        marco.from_operator(MATRIX, DATA, route="spectral")


def test_what_a_route_cannot_offer_is_refused():
    spectral, iterative = (marco.from_operator(MATRIX, DATA, route=route) for route in ROUTES)
    white = marco.from_operator(MATRIX, DATA, prior="identity")
    moving = marco.from_operator(lambda width: width * MATRIX, DATA, parameters=WIDTH)
    for words, call in {
        "needs the joint density": lambda: marco.sample(spectral, method="joint"),
        "batches alone": lambda: marco.sample(spectral, method="oneblock", stepwise=True),
        "observed sites": lambda: marco.sample(spectral, log_likelihood=True),
        'method="oneblock" needs the marginal': lambda: marco.sample(iterative, method="oneblock"),
        'kernel="nuts" needs the marginal': lambda: marco.sample(moving, kernel="nuts"),
        "outside its prior's support": lambda: marco.sample(moving, init={"width": 9.0}),
        "no `sample_conditional`": lambda: iterative.sample_conditional(None, {}),
        "never computes a determinant": lambda: marco.evidence(iterative, None, normalized=True),
        "prior of 'x' is improper": lambda: marco.evidence(spectral, None),
        "scaled to the data": lambda: marco.evidence(white, None),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()
