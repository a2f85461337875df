"""Long recurrences, filters and sums stay sparse, and keep their exact marginal and draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

import marco
from marco.runtime._traces import trace_wide
from marco.solvers import _changed, _choice
from marco.solvers.sparse import _plan
from marco.tracing._proof import quadratic_form

pytestmark = pytest.mark.usefixtures("quick_compilation")

SIZE = 300
Y = np.array([0.6, -0.3, 0.8])
DATA = np.random.default_rng(0).normal(size=SIZE)


def sq(v):
    return -jnp.sum(v**2) / 2


def path(step, start, z, **options):
    """The first element of the state after each step."""
    return lax.scan(lambda s, z: (step(s, z), step(s, z)[0]), jnp.asarray(start), z, **options)[1]


def smooth(s, z, y):
    slope = s[1] + y[0] * z
    return jnp.stack([s[0] + slope, slope])


def counted(x, y):
    def step(carry, datum):
        count, decay, state = carry
        state = y[0] * state + (1 + decay) * x[count]
        return (count + 1, decay * y[2], state), state - datum

    return lax.scan(step, (0, 1.0, 0.0), DATA)[1]


def accumulated(x, y):
    def step(i, carry):
        state = y[0] * carry[0] + x[i]
        return state, carry[1] + sq(state - jnp.asarray(DATA)[i])

    return lax.fori_loop(0, SIZE, step, (0.0, sq(x[:2])))[1]


def correlated(x, y):
    root = jnp.linalg.cholesky(jnp.eye(2) + jnp.outer(y[:2], y[:2]))
    turn = jnp.array([[y[0], y[1]], [0.2, 0.5]])
    return path(lambda s, z: turn @ s + root @ z, [1.0, 0.0], x.reshape(-1, 2))


def irregular(x, y, gaps):
    """An Ornstein-Uhlenbeck process, which gets no innovation where no time passes."""
    keep = y[2] ** gaps
    steps = jnp.stack([keep, jnp.sqrt(1 - keep**2) * x], axis=1)
    return sq(path(lambda s, z: z[0] * s + z[1], [0.0], steps) - DATA)


GAPS, STEP = np.random.default_rng(1).uniform(0.5, 2, SIZE), np.arange(SIZE)
LINKS = np.stack([np.arange(SIZE), (np.arange(SIZE) + 7) % SIZE], axis=1)
BCOO = sparse.BCOO((DATA, LINKS), shape=(SIZE, SIZE))
BCSR = sparse.BCSR((DATA, LINKS[:, 1], np.arange(SIZE + 1)), shape=(SIZE, SIZE))
LATER = np.arange(SIZE) % 3 > 0

SPARSE = {
    "cumsum with a drift": lambda x, y: sq(x[0] + jnp.cumsum(y[0] * x[1:] + y[1]) - DATA[1:]),
    "cumsum of a cumsum": lambda x, y: sq(jnp.cumsum(jnp.cumsum(y[0] * x)) / 100 - DATA),
    "level and slope": lambda x, y: sq(
        jnp.cumsum(y[0] * x[:150] + y[1] * jnp.cumsum(x[150:])) / 9 - DATA[:150]
    ),
    "backward, in columns": lambda x, y: sq(
        lax.cumsum((x * LATER).reshape(150, 2) + x.reshape(150, 2), reverse=True) - y[0]
    ),
    "steps with no innovation": lambda x, y: (
        sq(jnp.cumsum(x * LATER) - DATA) + y[0] * jnp.cumsum(x * LATER)[200]
    ),
    "tied times": lambda x, y: irregular(x, y, np.where(np.isin(STEP, [0, 40, 41, 299]), 0, GAPS)),
    "three readings a day": lambda x, y: irregular(x, y, 1.0 * (STEP % 3 == 0)),
    "a tie but for rounding": lambda x, y: irregular(x, y, np.where(STEP == 40, 3e-16, GAPS)),
    "a tie in a cumsum": lambda x, y: sq(jnp.cumsum(jnp.expm1(y[0] * GAPS * LATER) * x) - DATA),
    "irregular times": lambda x, y: irregular(x, y, GAPS),
    "AR(2)": lambda x, y: sq(
        path(lambda s, z: jnp.stack([y[:2] @ s + y[2] * z, s[0]]), [x[0], 1.0], x[1:]) - DATA[1:]
    ),
    "seasons, backward": lambda x, y: sq(
        path(lambda s, z: jnp.append(y[0] * z - s.sum(), s[:-1]), x[:3], x[3:], reverse=True) - 1
    ),
    "two states from one innovation": lambda x, y: sq(
        path(lambda s, z: smooth(s, z, y), [0.0, 0.1], x) / 100 - DATA
    ),
    "correlated innovations": lambda x, y: sq(correlated(x, y) - DATA[:150]),
    "a counter and a carry in y": lambda x, y: sq(counted(x, y)),
    "a density summed in the loop": accumulated,
    "a state with no noise": lambda x, y: sq(
        path(lambda s, z: jnp.stack([s[0] + s[1] + z, y[2] * s[1]]), x[:2], x[2:]) - DATA[2:]
    ),
    "centred": lambda x, y: sq(lax.scan(lambda s, v: (v - y[1], v - y[0] * s), 0.0, x)[1] - DATA),
    "a filter": lambda x, y: sq(jnp.convolve(x, jnp.append(y, 0.0), "same") - DATA),
    "sparse matrices": lambda x, y: sq(BCOO @ x - x @ BCOO + y[0] * (BCSR @ x) - DATA),
    "less its mean, twice": lambda x, y: (
        sq(x - x.mean() - DATA) + sq(y[0] * (x - x.sum() / SIZE) - 1) + x.sum()
    ),
    "a centred walk": lambda x, y: sq((walk := jnp.cumsum(y[0] * x)) - walk.mean() - DATA),
    "long sums": lambda x, y: sq(y[0] * x.sum() - 3) + 1e-3 * x.sum() * (DATA @ x) + sq(x - DATA),
}

DENSE = {
    "a moving average": lambda x, y: sq(
        path(lambda s, z: jnp.stack([y[0] * s[0] + y[1] * s[1] + z, z]), [0.0, 0.0], x) - DATA
    ),
    "a short loop": lambda x, y: sq(path(lambda s, z: y[0] * s + z, [0.0], x[:40]) - DATA[:40]),
}


def form_of(term, size=SIZE):
    def log_joint(x, y):
        return term(x, y) + sq(x)

    trace, _ = trace_wide(log_joint, np.zeros(size), Y)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return quadratic_form(trace, {"x": size}, ["it"]), log_joint


def check(term, build):
    """Against the density's own derivatives, which are exact for a quadratic."""
    form, log_joint = form_of(term)

    def both(y):
        factor, zero = solver.factorise(y), jnp.zeros(SIZE)
        (value, slope), curve = jax.linearize(jax.value_and_grad(lambda x: log_joint(x, y)), zero)
        ours = factor.log_determinant(), factor.log_peak(), factor.solve(DATA)
        draws = jax.vmap(factor.draw)(jnp.stack([zero, DATA]))
        return *ours, draws, value, slope, -jax.vmap(curve)(jnp.eye(SIZE))[1]

    with jax.enable_x64(True):
        solver = build(form)
        determinant, peak, solved, (mean, draw), value, slope, precision = jax.device_get(
            jax.jit(both)(Y)
        )
    assert determinant == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-6)
    assert peak == pytest.approx(value + slope @ np.linalg.solve(precision, slope) / 2, abs=1e-6)
    np.testing.assert_allclose(mean, np.linalg.solve(precision, slope), atol=1e-7)
    np.testing.assert_allclose(solved, np.linalg.solve(precision, DATA), atol=1e-7)
    assert (draw - mean) @ precision @ (draw - mean) == pytest.approx(DATA @ DATA)
    return form


def cases(names, quick):
    return [pytest.param(n, marks=() if n in quick else pytest.mark.whole) for n in names]


QUICK = [
    "steps with no innovation",
    "tied times",
    "three readings a day",
    "seasons, backward",
    "two states from one innovation",
    "correlated innovations",
    "a counter and a carry in y",
    "a density summed in the loop",
    "a state with no noise",
    "a filter",
    "sparse matrices",
    "less its mean, twice",
]


@pytest.mark.parametrize("name", cases(SPARSE, QUICK))
def test_a_long_form_is_exact_and_stays_sparse(name):
    def build(form):
        return _changed.in_terms_of_x(form, _plan.plan(form, np.inf).build())

    assert len(check(SPARSE[name], build).rows.atom) < 25 * SIZE


@pytest.mark.whole
@pytest.mark.parametrize("name", DENSE)
def test_what_cannot_stay_sparse_is_written_out(name):
    assert check(DENSE[name], lambda form: _choice.choose(form).build()).change is None


@pytest.mark.slow
def test_a_scale_that_is_zero_for_some_y_alone_is_named():
    def log_joint(x, y):
        return sq(jnp.cumsum(jnp.maximum(y, 0) * x) - DATA) + sq(x) + sq(y)

    with pytest.raises(ValueError, match=r"not finite at y = -.*`cumsum` has a scale of zero"):
        marco.from_joint(log_joint, DATA, lambda key: 1.0)


def test_a_long_scan_is_not_unrolled():
    def walk(x, y):
        return sq(path(lambda s, z: y[0] * s + y[1] * z, [0.0], x) - 1)

    form, _ = form_of(walk, 50_000)
    assert len(form.rows.atom) < 6 * 50_000
    assert form.rows.atom.max() < 50
    assert _choice.choose(form).cost < 1e8


@pytest.mark.parametrize(
    ("states", "reason"),
    [
        (lambda x: path(lambda s, z: jnp.tanh(s) + z, [0.0], x), "`tanh`"),
        (lambda x: path(lambda s, z: x[0] * s + z, [0.0], x), "degree two in it along"),
        (lambda x: jnp.cumsum(x[0] * x), "degree two in it along"),
        (lambda x: jnp.cumsum(jnp.exp(x)), "`exp`"),
    ],
)
def test_a_long_recurrence_that_is_not_linear_is_refused_without_writing_it_out(states, reason):
    with pytest.raises(ValueError, match=f"not Gaussian in 'x'.*{reason}"):
        form_of(lambda x, y: sq(states(x)), 50_000)
