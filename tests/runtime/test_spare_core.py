import pickle
import threading

import jax
import numpy as np
import pytest
from support.checks import short_run

import marco
from marco.runtime import _runtime, _storage


def test_claiming_pages_never_touches_a_draw(monkeypatch):
    monkeypatch.setattr(_storage, "CLAIM_BYTES", 8192)
    draws = np.random.default_rng(0).normal(size=(20, 512))
    storage = _storage.InMemory({"x": jax.ShapeDtypeStruct((512,), draws.dtype)}, 2, 10)
    pieces = storage.claim_pages()
    next(pieces)
    storage.write(0, {"x": draws})
    for _ in pieces:
        pass
    kept = pickle.loads(pickle.dumps(storage.arrays()))
    np.testing.assert_array_equal(kept["x"].reshape(draws.shape), draws)


def test_a_large_result_holds_the_draws_of_a_small_one(monkeypatch):
    model = marco.models.funnel(16, 0.8)
    expected = short_run(model).posterior["x"].values
    monkeypatch.setattr(_storage, "CLAIM_BYTES", 4096)
    np.testing.assert_array_equal(short_run(model).posterior["x"].values, expected)


def test_chores_run_during_compilation_and_end_with_an_error(monkeypatch):
    monkeypatch.setattr(_runtime, "usable_cores", lambda: 2)
    runtime, steps, before = _runtime.Runtime(), threading.Semaphore(0), threading.enumerate()

    def endless():
        while True:
            steps.release()
            yield

    with pytest.raises(KeyboardInterrupt), runtime.while_compiling(endless()):
        with runtime.phase("sampling"):
            steps.acquire()
            assert not steps.acquire(timeout=0.1)
        with runtime.phase("compile"):
            assert all(steps.acquire(timeout=60) for _ in range(5))
        raise KeyboardInterrupt
    assert set(threading.enumerate()) <= set(before)
