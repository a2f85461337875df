"""Programs are shared between data sets, and never stale."""

import gc
import os
import subprocess
import sys
import weakref
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import refits

from marco.runtime._host import on_host
from marco.runtime.compiling import _programs

pytestmark = pytest.mark.usefixtures("strict")
POINT = np.linspace(0.1, 0.9, 6)


@contextmanager
def compilations():
    """Those that JAX's persistent cache serves count too."""
    seen = []

    def note(event, seconds, **details):
        seen.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def scanned(a, index, scale):
    inner = jax.jit(lambda x: x * a + scale)
    return lambda x: jax.lax.scan(lambda c, v: (inner(c) * v,) * 2, x, a[index], reverse=True)


def lanes_of_loops(a, index, scale):
    doubled = jax.jit(lambda x: x + a[0] ** 2 + scale)
    return jax.vmap(lambda x: jax.lax.while_loop(lambda x: x < 9 * scale, doubled, x))


def branches(a, index, scale):
    cases = [jax.jit(lambda x: x[index]), lambda x: jnp.diagonal(jnp.outer(x, a)) * scale]
    return lambda x: [jax.lax.switch((x[0] > edge).astype(int), cases, x) for edge in (0, 1)]


def solved(a, index, scale):
    return lambda x: {"x": jnp.linalg.solve(np.diag(a) + scale + jnp.eye(6), jax.nn.softplus(x))}


def on_the_host(a, index, scale):
    like = jax.ShapeDtypeStruct((6,), np.float64)
    return on_host(lambda x: scale * a * x[index], like)


@pytest.mark.parametrize("closure", [scanned, lanes_of_loops, branches, solved, on_the_host])
def test_new_data_compile_nothing_and_give_their_own_results(closure):
    rngs = map(np.random.default_rng, range(2))
    functions = [closure(r.uniform(1, 2, 6), r.permutation(6), r.uniform(1, 2)) for r in rngs]
    programs = list(map(_programs.jit, functions))
    programs[0](POINT)
    with compilations() as compiled:
        found = [program(POINT) for program in programs]
    assert not compiled
    for function, results in zip(functions, found, strict=True):
        jax.tree.map(np.testing.assert_allclose, results, jax.jit(function)(POINT))


def test_what_stays_in_the_code_tells_programs_apart():
    """Round numbers, uniform arrays, a few integers, parameters and other callbacks."""
    like = jax.ShapeDtypeStruct((6,), np.float64)
    constants = [0.0, -0.0, 1.0, 2.0, np.zeros(6), np.ones(6), np.arange(6.0), np.full(6, np.inf)]
    functions = [lambda x, c=c: 1 / (x * c) for c in constants]
    functions += [lambda x, i=i: x[np.array(i)] for i in ([0, 1], [1, 0])]
    functions += [lambda x, power=power: x**power for power in (3, 4)]
    functions += [lambda x, f=f: jax.pure_callback(f, like, x) for f in (np.sort, np.flip)]
    for function in functions:
        expected = jax.jit(function)(POINT)
        np.testing.assert_allclose(_programs.jit(function)(POINT), expected, rtol=1e-6)


def test_a_program_has_its_own_copy_of_the_data_and_the_cache_keeps_none():
    data = np.arange(1024.0)
    program = _programs.jit(lambda x, data=data: jax.jit(jnp.vdot)(x + data, data))
    before = float(program(1.0))
    data[:] = 0.0
    assert program(1.0) == before > 0
    alive = weakref.ref(data)
    del program, data
    gc.collect()
    assert alive() is None


def test_the_oldest_programs_are_let_go():
    options = {"xla_backend_optimization_level": 0}
    first = _programs.start_compiling(jnp.sin, (POINT,), options).result()
    for power in range(3, 3 + _programs.MOST_PROGRAMS):
        trace = jax.make_jaxpr(lambda x, power=power: x**power)(POINT)
        _programs._shared(_programs.separate(trace, 0).code, (), ())
    with compilations() as compiled:
        _programs.start_compiling(jnp.sin, (POINT,), options).result()
    assert len(compiled) == 1
    np.testing.assert_allclose(first(POINT), np.sin(POINT))


def in_a_fresh_process(folder, pairs, cache=""):
    tests = str(Path(refits.__file__).parents[1])
    path = os.pathsep.join([tests, *filter(None, [os.environ.get("PYTHONPATH")])])
    command = [sys.executable, "-m", "support.refits", folder / "fresh.npz", cache, *pairs]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": path})
    return dict(np.load(folder / "fresh.npz"))


def after_two_fits(model, seeds):
    with jax.numpy_rank_promotion("allow"):
        first = refits.fit(model, 0)
        with compilations() as compiled:
            assert not np.array_equal(refits.fit(model, 1), first)
        assert not compiled
        return {f"{model},{seed}": refits.fit(model, seed) for seed in seeds}


@pytest.mark.slow
def test_a_refit_with_new_zeros_masks_and_groups_matches_one_with_nothing_compiled():
    found = after_two_fits(0, [4])["0,4"]
    _programs._shared.cache_clear()
    with jax.numpy_rank_promotion("allow"):
        np.testing.assert_array_equal(found, refits.fit(0, 4))


@pytest.mark.whole
@pytest.mark.parametrize("model", [1, 2, 4, 7])
def test_refits_on_changed_data_match_a_fresh_process(tmp_path, model):
    found = after_two_fits(model, range(1, 5))
    for pair, expected in in_a_fresh_process(tmp_path, found).items():
        np.testing.assert_array_equal(found[pair], expected)


@pytest.mark.whole
def test_jaxs_persistent_cache_serves_a_new_process_with_new_data(tmp_path):
    stored = []
    for pair in ("1,0", "1,1"):
        in_a_fresh_process(tmp_path, [pair], tmp_path / "cache")
        stored.append({path.name for path in (tmp_path / "cache").glob("jit_program*cache")})
    assert len(stored[0]) >= 3
    assert stored[1] == stored[0]
