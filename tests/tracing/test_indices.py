"""An index that JAX would clamp, wrap or drop is reported, unless it is meant or has no effect."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from marco.runtime._runtime import working
from marco.runtime._traces import trace_wide
from marco.tracing._indices import Watcher, check_indices
from marco.tracing._interpreter import arguments_of

pytestmark = [pytest.mark.usefixtures("quick_compilation"), pytest.mark.filterwarnings("error")]

CODES, WEIGHTS = np.array([0, 0, 1, 2, 3, 3]), np.arange(1.0, 7)
REAL = np.arange(6) < 5
PADDED, MISSING = np.where(REAL, CODES, 99), np.where(REAL, CODES, -1)


def check(read, shown=lambda a: a, data=()):
    """`read` goes into the density, and `shown` is a deterministic site."""
    point = {"a": np.array([0.3, -1.2, 0.8, 2.1])}
    with working():
        trace, _ = trace_wide(lambda a: [jnp.sum(read(a) * WEIGHTS), shown(a)], point["a"])
        watcher, arguments = Watcher(data), arguments_of(trace)
        check_indices(watcher, trace, watcher.run(trace, arguments), 1, point, arguments)


def looped(codes, real=np.ones(6, bool)):  # noqa: B008
    def step(a, row):
        return a, jnp.where(row[1], a[row[0]], 0.0)

    return lambda a: jax.lax.scan(step, a, (codes, real))[1]


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda a: a[CODES + 1], "Index 4 is past the end of 'a'.*length 4.*start at 1"),
        (lambda a: (2 * a)[jnp.asarray(CODES) * 2], "Index 6 is past the end.*longer"),
        (lambda a: a[CODES - 5], "before the start of 'a'"),
        (lambda a: a[4], "Index 4"),
        (lambda a: jnp.outer(a, a)[CODES, CODES + 1], "Index 4"),
        (lambda a: jnp.take(a, CODES + 1), "Index 4"),
        (lambda a: a[jnp.asarray(CODES)[CODES + 3]], "Index 6.*length 6"),
        (lambda a: jax.vmap(lambda code: a[code])(CODES + 1), "Index 4"),
        (lambda a: jnp.where(np.roll(REAL, 1), a[PADDED], 0), "Index 99"),
        (looped(CODES + 1), "Index 4"),
    ],
)
def test_an_index_out_of_range_is_refused(read, words):
    with pytest.raises(ValueError, match=words):
        check(read)


def test_so_is_one_that_only_a_prediction_uses():
    with pytest.raises(ValueError, match="Index 4"):
        check(lambda a: a[CODES], shown=lambda a: a[np.array([4])])


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda a: a[MISSING], "1 of the codes that index 'a' are negative.*pandas"),
        (lambda a: a[CODES - 1], "2 of the codes"),
        (lambda a: jnp.take(a, MISSING), "1 of the codes"),
        (looped(MISSING), "1 of the codes"),
        (lambda a: jax.nn.one_hot(CODES + 1, 4) @ a, "Code 4.*dropped.*start at 1"),
        (lambda a: a @ jax.ops.segment_sum(WEIGHTS, CODES + 1, 4), "Code 4.*dropped"),
    ],
)
def test_negative_and_dropped_codes_warn(read, words):
    with pytest.warns(UserWarning, match=words):
        check(read)


def test_codes_without_repeats_are_known_by_being_an_argument():
    codes = np.array([2, -1, 0])
    check(lambda a: a[codes].sum())
    with pytest.warns(UserWarning, match="negative"):
        check(lambda a: a[codes].sum(), data=[codes])


@pytest.mark.parametrize(
    "read",
    [
        lambda a: a[CODES],
        lambda a: a[-1] + a[np.array([0, -1])].sum() + a[np.arange(4) - 1] @ a,
        lambda a: a[jnp.mod(jnp.asarray(CODES) - 1, 4)] + jnp.roll(a, 1) @ a,
        lambda a: a.at[CODES + 1].get(mode="clip"),
        lambda a: a.at[CODES + 1].get(mode="fill", fill_value=0),
        lambda a: jnp.take(a, CODES + 1, mode="wrap"),
        lambda a: jnp.where(REAL, a[PADDED], 0),
        lambda a: jnp.where(REAL, jnp.take(a, PADDED), 0),
        lambda a: REAL * a[MISSING],
        lambda a: a @ jax.ops.segment_sum(WEIGHTS, PADDED, 4),
        looped(CODES),
        looped(PADDED, REAL),
    ],
)
def test_what_is_meant_or_masked_is_valid(read):
    check(read, shown=read)
