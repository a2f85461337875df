"""Times leave storage out, have a spread, and notice a busy machine."""

import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import marco
from marco_paper import contention
from marco_paper.deblurring import timing
from marco_paper.runs import Run
from marco_paper.sampler_names import BATCHED, SAMPLERS
from marco_paper.timings import CONTENDED, reliability, retimed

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


def test_the_times_are_those_of_repeats_in_turns_that_store_no_image(monkeypatch):
    order, seconds = [], [9, 1, 2, 3, 4]

    def run_sampler(model, sampler, seed, sizes, conditional=True):
        x = jax.eval_shape(model.sample_conditional, jax.random.key(0), np.zeros(3, np.float32))
        assert x.size == 1 if conditional else sampler == "joint"
        took = seconds[order.count(sampler)]
        order.append(sampler)
        times = {"sampling_seconds": took, "conditional_seconds": 2 * took, "cpu_wait": took / 10}
        return Run(sizes | times | {"device": "a CPU"}, {}), None

    monkeypatch.setattr(timing, "run_sampler", run_sampler)
    model = marco.models.deblurring(np.zeros((8, 8)))

    timings = timing.time_samplers(model, 0, {"chains": 2, "warmup": 50, "draws": 1000})

    assert order == [*SAMPLERS, BATCHED] * 5
    stored = Run({"sampler": "marco", "sampling_seconds": 100, "conditional_seconds": 900}, {})
    header = retimed(stored, {BATCHED: Run({"timings": timings}, {})}).header
    assert (header["sampling_seconds"], header["conditional_seconds"]) == (30, 60)
    assert header["seconds_with_storage"] == 1000
    found = reliability(header)
    assert (found["total_seconds_low"], found["total_seconds_high"]) == (30, 270)
    assert (found["repeats"], found["cpu_wait_per_sec"], found["seconds_contended"]) == (5, 0.3, 1)
