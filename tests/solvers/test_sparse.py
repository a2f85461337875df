"""The sparse solver equals the dense one, keeps its digits, and names an improper conditional."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support.forms import (
    always_by_qr,
    differences,
    examined,
    form_of,
    grid_edges,
    moments,
    solver_of,
)

import marco
from marco.solvers import _choice
from marco.solvers.blocked import _blocks
from marco.solvers.sparse import _fill, _system
from marco.solvers.sparse.factors import _general
from marco.symbolic import _polynomial

pytestmark = pytest.mark.usefixtures("quick_compilation")

KINDS = ["general", "crossed by index", "crossed by BLAS"]


def random_form(seed, long, products, weight_a_row):
    """Groups of one to three, which meet a few of 20 shared elements that meet each other."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(30), rng.integers(1, 4, 30))
    own = (rng.integers(0, 28, (90, 1)) == group) & (rng.random((90, len(group))) < 0.8)
    own[::5] = False
    pattern = np.hstack([own, rng.random((90, 20)) < 0.08])
    size = pattern.shape[1]
    rows = [pattern * rng.normal(size=pattern.shape), np.eye(size), rng.normal(size=(long, size))]
    rows = np.vstack(rows)
    tilted = rows * (rng.random(rows.shape) < 0.3)
    weight = np.arange(len(rows)) if weight_a_row else rng.integers(0, 3, len(rows))
    partner = np.arange(len(rows))
    if products:  # small, so that the sum stays positive
        twins = np.array([1, 2, len(rows) - 1])
        partner[twins] = len(rows) + np.arange(3)
        rows = np.vstack([rows, 1e-3 * rows[twins] ** 2])
        tilted, weight = np.vstack([tilted, 0 * tilted[twins]]), np.append(weight, weight[twins])
        partner = np.append(partner, twins)
        rows, tilted = np.vstack([rows, np.eye(size)]), np.vstack([tilted, 0 * np.eye(size)])
        weight = np.append(weight, np.zeros(size, int))
        partner = np.append(partner, len(partner) + np.arange(size))
    targets, parts = rng.normal(size=len(rows)), {"own": len(group), "shared": 20}
    y = rng.uniform(0.3, 2, weight.max() + 2)
    return form_of(rows, targets, weight, parts, partner, tilted), y


def compare_with_dense(seed, long, products, weight_a_row):
    form, y = random_form(seed, long, products, weight_a_row)
    expected = moments(solver_of(form, "dense"))(y)
    assert np.isfinite(expected[0])
    for kind in KINDS + ["inline"] * (not long):
        solver = solver_of(form, kind)
        assert ("correction" in solver.structure) == bool(long)
        at = moments(solver)
        found = [at(y)]
        if not products:
            with always_by_qr():
                found.append(at(y))
        for one in found:
            for ours, theirs in zip(one, expected, strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "long", "products", "weight_a_row"),
    [
        ("general", 2, True, False),
        ("crossed by index", 0, False, True),
        pytest.param("crossed by BLAS", 4, True, True, marks=pytest.mark.whole),
        pytest.param("inline", 0, True, False, marks=pytest.mark.whole),
    ],
)
def test_the_selected_inverse_gives_the_dense_gradient(kind, long, products, weight_a_row):
    form, y = random_form(0, long, products, weight_a_row)
    dense, solver = solver_of(form, "dense"), solver_of(form, kind)

    def log_marginal(y):
        factor = dense.factorise(y)
        return factor.log_peak() - factor.log_determinant() / 2

    with jax.enable_x64(True):
        found = jax.grad(solver.tangent, 1)(solver.factorise(y).state, y)
        np.testing.assert_allclose(found, jax.jit(jax.grad(log_marginal))(y), rtol=1e-7, atol=1e-7)


PATTERNS = st.integers(0, 10**6), st.sampled_from([2, 0, 1, 4]), st.booleans(), st.booleans()


@pytest.mark.slow
@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(*PATTERNS)
def test_each_solver_equals_the_dense_one(seed, long, products, weight_a_row):
    compare_with_dense(seed, long, products, weight_a_row)


@pytest.mark.whole
@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(*PATTERNS)
def test_each_solver_equals_the_dense_one_on_many_patterns(seed, long, products, weight_a_row):
    compare_with_dense(seed, long, products, weight_a_row)


def test_one_factorisation_serves_solves_draws_and_transposes_in_a_loop(monkeypatch):
    form, y = random_form(0, 2, False, True)
    solver, calls, factorise = solver_of(form, "general"), [], _system.System.factorise
    *_, mean, covariance = moments(solver)(y)
    monkeypatch.setattr(_system.System, "factorise", lambda *a: calls.append(1) or factorise(*a))
    vector = np.cos(np.arange(len(mean)))

    def run(y):
        factor = solver.factorise(y)

        def twice(_, v):
            return factor.draw(*jax.linear_transpose(factor.draw, v)(factor.solve(v))) - mean

        return jax.lax.fori_loop(0, 2, twice, jnp.asarray(vector))

    with jax.enable_x64(True):
        found = np.asarray(jax.jit(run)(y))
    np.testing.assert_allclose(found, np.linalg.matrix_power(covariance, 4) @ vector, atol=1e-8)
    assert len(calls) == 1


def test_a_thin_factor_needs_the_host_only_where_cholesky_loses_digits(monkeypatch):
    calls, factorise = [], _system.System.factorise
    monkeypatch.setattr(_system.System, "factorise", lambda *a: calls.append(1) or factorise(*a))
    form, y = random_form(3, 0, False, False)
    ours, dense = (moments(solver_of(form, kind)) for kind in ("inline", "dense"))
    for scales, expected in (([1, 1, 1, 1], 0), ([1e12, 1, 1, 1], 1)):
        for one, other in zip(ours(y * scales), dense(y * scales), strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-6)
        assert len(calls) == expected


@pytest.mark.parametrize("fixed", [1, 3])
def test_a_thin_factor_with_full_last_rows_equals_the_dense_one(fixed, monkeypatch):
    """A random walk beside fixed effects, which meet each of its steps."""
    monkeypatch.setattr(_system.System, "factorise", None)  # the host is no way out
    rng, steps = np.random.default_rng(fixed), 90
    data = np.hstack([np.eye(steps), rng.normal(size=(steps, fixed))])
    prior = np.eye(steps + fixed) - np.diag(np.arange(1, steps + fixed) < steps, -1)
    rows, weight = np.vstack([data, prior]), np.repeat([0, 1], [len(data), len(prior)])
    form = form_of(rows, rng.normal(size=len(rows)), weight, {"walk": steps, "fixed": fixed})
    y = np.array([0.7, 1.6, 1.0])
    ours, dense = (moments(solver_of(form, kind))(y) for kind in ("inline", "dense"))
    for one, other in zip(ours, dense, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_threads_do_not_disturb_each_other(kind):
    form, y = random_form(1, 1, False, False)
    at, ys = moments(solver_of(form, kind)), [y * (1 + i / 10) for i in range(12)]
    alone = [at(y)[2] for y in ys]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal([found[2] for found in pool.map(at, ys)], alone)


def in_many_digits(rows, targets, weights):
    """(log-determinant, log peak) by elimination in 80 digits."""
    with localcontext(prec=80):
        gram, size = {}, rows.shape[1]
        for row, weight in zip(np.column_stack([rows, targets]), weights, strict=True):
            for i in np.flatnonzero(row):
                line = gram.setdefault(i, {})
                for j in i + np.flatnonzero(row[i:]):
                    line[j] = line.get(j, 0) + Decimal(weight) * Decimal(row[i]) * Decimal(row[j])
        total = 0
        for k in range(size):
            pivot = gram[k].pop(k)
            total += pivot.ln()
            for i, a in gram[k].items():
                for j, b in gram[k].items():
                    if j >= i:
                        gram[i][j] = gram[i].get(j, 0) - a * b / pivot
        return float(total), -float(gram[size][size]) / 2


def walk(order, size=150):
    steps = np.diff(np.eye(size), order, axis=0)
    seen = np.eye(size)[np.arange(size) % 7 < 5]
    data = 1e4 + 0.1 * seen @ np.arange(size) + np.random.default_rng(0).normal(size=len(seen))
    weight = np.repeat([0, 1], [len(steps), len(seen)])
    return np.vstack([steps, seen]), np.append(np.zeros(len(steps)), data), weight


def field(island_sum=True, whole_sum=True):
    """An intrinsic field with a flat intercept, and an island of 14 with no data."""
    edges = np.concatenate([grid_edges(6), 36 + np.stack([np.arange(13), np.arange(1, 14)], 1)])
    seen = np.eye(51)[:36] + np.eye(51)[50]
    sums = [np.arange(51) < 36] * whole_sum + [(np.arange(51) - 36) % 51 < 14] * island_sum
    rows = np.vstack([differences(edges, 51), seen, *sums])
    weight = np.repeat([0, 1, 2], [len(edges), 36, len(sums)])
    data = 50 + np.random.default_rng(0).normal(size=len(rows))
    return rows, np.where(weight == 1, data, 0.0), weight


@pytest.mark.parametrize("problem", [walk(1), walk(2), field()], ids=["RW1", "RW2", "field"])
def test_extreme_variance_ratios_keep_their_digits(problem):
    rows, targets, weight = problem
    at = moments(solver_of(form_of(*problem), "general"))
    for sds in ([1, 1, 1], [1e-4, 1, 1e-2], [1e-7, 1, 1], [1e-9, 1, 1e-6], [1e5, 1e-4, 1e3]):
        y = np.append(np.array(sds, float)[: weight.max() + 1] ** -2, 0.0)
        exact = in_many_digits(rows, targets, y[weight])
        assert at(y)[:2] == pytest.approx(exact, rel=1e-9, abs=2e-5), sds


def test_where_qr_cannot_help_the_loss_is_estimated_and_then_refused(monkeypatch):
    monkeypatch.setattr(_system, "might_afford", lambda triangle, rows: False)
    rows, targets, weight = walk(1)
    solver = solver_of(form_of(rows, targets, weight), "general")
    at, y = moments(solver), np.array([1e13 / 3, 1 / 3, 0.0])
    error = abs(at(y)[0] - in_many_digits(rows, targets, y[weight])[0])
    assert 1e-5 < error < 3 * examined(solver, y)[0].loss < 1000 * error
    assert np.isnan(at(np.array([1e17, 1.0, 0.0]))[0])


@pytest.mark.parametrize(
    ("options", "involved"),
    [({"island_sum": False}, range(36, 50)), ({"whole_sum": False}, [*range(36), 50])],
    ids=["a free island", "a free level"],
)
def test_what_nothing_pins_down_is_named(options, involved):
    y = np.array([2.0, 3.0, 5.0, 0.0])
    _, flaw = examined(solver_of(form_of(*field(**options)), "general"), y)
    assert (flaw.kind, sorted(flaw.elements)) == ("singular", list(involved))


@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_negative_weight_and_a_missing_one_are_told_apart_from_a_sound_one(kind):
    form, y = random_form(2, 1, False, False)
    solver = solver_of(form, kind)
    assert examined(solver, y)[1] is None
    assert examined(solver, y * [1, -1, 1, 1])[1].kind == "negative"
    assert examined(solver, y * [0, 0, 0, 1])[1].kind == "flat"
    assert not examined(solver, y * [1, 1, 1, np.nan])[0].finite


def test_a_stiff_walk_is_not_called_singular():
    solver = solver_of(form_of(*walk(2)), "general")
    assert examined(solver, np.array([1e18, 1.0, 0.0]))[1] is None


def test_the_predicted_fill_is_near_the_true_one(monkeypatch):
    steps = sparse.csr_array(differences(grid_edges(30), 900))
    graph = (steps.T @ steps).astype(bool).tocsr()
    true = len(_general.General(sparse.triu(graph, format="csc")).triangle.rows)
    assert true < _fill.predict(graph, thorough=False).sum() < 3 * true
    monkeypatch.setattr(_fill, "MOST_FILL", true)
    assert _fill.predict(graph, thorough=True).sum() == pytest.approx(true, rel=0.2)
    dense = np.linalg.cholesky(graph.toarray() * -0.2 + 1.2 * np.eye(900))
    np.testing.assert_array_equal(_fill._column_counts(graph), np.count_nonzero(dense, axis=0) - 1)


def test_too_much_fill_is_refused_before_it_is_allocated(monkeypatch):
    size = 60_000
    ends = np.random.default_rng(0).integers(0, size, (2, 3 * size))
    links = sparse.eye_array(size, format="csr")
    rows = sparse.vstack([links[ends[0]] + links[ends[1]], links])
    form = form_of(rows, np.ones(4 * size), np.zeros(4 * size, int))
    monkeypatch.setattr(_general, "General", None)
    with pytest.raises(ValueError, match=r"too large: the sparse factor .* 60,000,000"):
        _choice.choose(form)


def test_rows_too_many_for_a_dense_block_go_to_the_sparse_solver(monkeypatch):
    form, _ = random_form(0, 0, False, False)
    assert _choice.choose(form).build().name != "sparse"
    monkeypatch.setattr(_blocks, "check_size", lambda entries: _polynomial.check_size(np.inf))
    assert _choice.choose(form).build().name == "sparse"


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_a_band_precision_is_as_accurate_as_its_differences(ridge):
    """At a scale of e⁻¹⁵ a Cholesky factor has lost every digit, so only squares will do."""
    steps = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (398, 400))
    q = (steps.T @ steps + ridge * sparse.eye(400)).tocoo()
    data = 0.002 * np.arange(400) + np.random.default_rng(0).normal(size=400)

    def marginal(roughness):
        def log_joint(x, y):
            return -398 * y - (roughness(x) * jnp.exp(-2 * y) + jnp.sum((x - data) ** 2)) / 2

        return marco.from_joint(log_joint, data, lambda key: -3.0).log_marginal

    by_matrix = marginal(lambda x: jnp.sum(x[q.row] * q.data * x[q.col]))
    by_squares = marginal(lambda x: jnp.sum(jnp.diff(x, 2) ** 2) + ridge * x @ x)
    with jax.enable_x64(True):
        for y in (-2.0, -15.0):
            assert float(by_matrix(y)) == pytest.approx(float(by_squares(y)), abs=1e-5)
