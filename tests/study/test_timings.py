"""Times leave storage out, have a spread, and notice a busy machine."""

import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from marco_paper import contention, runs
from marco_paper.deblurring import sampling
from marco_paper.timings import CONTENDED, reliability

on_linux = pytest.mark.skipif(not Path("/proc/self/schedstat").exists(), reason="not measurable")


@on_linux
def test_a_rival_for_the_cpu_is_noticed():
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cpus)])
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
        try:
            with contention.CpuWait() as wait:
                end = time.thread_time() + 0.2
                while time.thread_time() < end:
                    pass
        finally:
            rival.kill()
            os.sched_setaffinity(0, cpus)
    assert wait.share > 2 * CONTENDED


@on_linux
@pytest.mark.parametrize(
    ("cpu", "waited", "share"),
    [(0.1, 0, 0), (2, 3, 0), (1, 1, 0.5), (1, 0.25, 0.2)],
    ids=["waits for a disk or a GPU", "waits for its own threads", "has half", "has most"],
)
def test_only_waiting_for_anothers_cpu_counts(monkeypatch, cpu, waited, share):
    readings = iter([(0, 0, {"1": 5}), (1, cpu, {"1": 5 + waited / 2, "2": waited / 2})])
    monkeypatch.setattr(contention, "_read", lambda skip: next(readings))
    monkeypatch.setattr(contention, "_INTERVAL", threading.TIMEOUT_MAX)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    with contention.CpuWait() as wait:
        pass
    assert wait.share == pytest.approx(share)


@pytest.mark.parametrize("sampler", ["joint", "oneblock", "marco"])
def test_the_times_are_those_of_repeats_that_store_no_image(tmp_path, monkeypatch, sampler):
    import jax

    seconds = iter([1000, 9, 1, 2, 3, 4])

    def run_sampler(model, name, seed, sizes, store=None, conditional=True):
        x = jax.eval_shape(model.sample_conditional, jax.random.key(0), np.zeros(3, np.float32))
        assert (conditional and x.size > 1) == (store is not None)
        if store:
            (store / "x.npy").touch()
        took = next(seconds)
        times = {"sampling_seconds": took, "conditional_seconds": 2 * took, "cpu_wait": took / 10}
        return runs.Run(sizes | times, {}), None

    monkeypatch.setattr(sampling, "run_sampler", run_sampler)
    data, run, draws = (tmp_path / name for name in ("data.npz", "run.npz", "x.npy"))
    runs.save(data, {"noise_sd": 0.01, "seed": 0}, {"observed": np.zeros((8, 8))})

    sampling.sample(data, sampler, {"chains": 2, "warmup": 50, "draws": 1000}, 0.1, run, draws)

    header = runs.load(run).header
    assert (header["sampling_seconds"], header["conditional_seconds"]) == (30, 60)
    assert header["seconds_with_storage"] == 3000
    found = reliability(header)
    assert (found["total_seconds_low"], found["total_seconds_high"]) == (30, 270)
    assert (found["repeats"], found["cpu_wait_per_sec"], found["seconds_contended"]) == (5, 0.3, 1)
