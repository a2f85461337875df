"""What can be seen of an accelerator's branches without one."""

import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from support import refits
from support.checks import short_run

import marco
from marco.core._keys import Stream
from marco.runtime import _threads
from marco.runtime._batching import DEVICE_LANES, Batched
from marco.runtime._chains import CompiledChains
from marco.runtime._runtime import Runtime, working
from marco.runtime.compiling import _programs


@pytest.fixture
def card(monkeypatch):
    """Our code sees a GPU of 80 GB, and JAX runs it on the CPU."""
    memory = {"bytes_limit": 60 * 2**30, "bytes_in_use": 0}
    device = SimpleNamespace(platform="gpu", device_kind="stand-in", memory_stats=memory.copy)
    real = _threads.default_device
    for name, module in list(sys.modules.items()):
        if name.startswith("marco.") and vars(module).get("default_device") is real:
            monkeypatch.setattr(module, "default_device", lambda: device)


@pytest.fixture
def for_cuda(monkeypatch, card):
    """The text of each program that is compiled, as it would be lowered for CUDA."""
    texts, shared = [], _programs._shared

    def lowering_both(*key):
        def lower(*arguments):
            traced = shared(*key).trace(*arguments)
            texts.append(traced.lower(lowering_platforms=("cuda",)).as_text())
            return traced.lower()

        return SimpleNamespace(lower=lower)

    monkeypatch.setattr(_programs, "_shared", lowering_both)
    return texts


def wide_groups():
    sd, t = sample("sd", dist.HalfNormal(1)), np.random.default_rng(0).normal(size=(3, 20, 10))
    effects = sample("effects", dist.Normal(0, sd).expand([3, 10]))
    sample("data", dist.Normal(jnp.einsum("gij,gj->gi", t, effects), 1), obs=t.sum(axis=2))


def binary(crossed):
    group, _, _, data, _ = refits.data_set(0)
    sd = sample("sd", dist.HalfNormal(1))
    logits = sample("u", dist.Normal(0, sd).expand([6]))[group]
    if crossed:
        logits += sample("v", dist.Normal(0, sd).expand([12]))[np.arange(48) // 4]
    sample("data", dist.Bernoulli(logits=logits), obs=(data > 0) * 1)


def heavy_tailed():
    group, _, _, data, _ = refits.data_set(0)
    effects = sample("u", dist.Normal(0, sample("sd", dist.HalfNormal(1))).expand([6]))
    sample("data", dist.StudentT(3, effects[group]), obs=data)


def nothing_latent():
    sample("data", dist.Gamma(sample("shape", dist.HalfNormal(2)), 1), obs=np.arange(1.0, 5))


def blurred(route):
    data = np.sin(np.arange(12.0))
    return marco.from_operator(lambda x: x + 0.5 * jnp.roll(x, 1), data, 12, route=route)


MODELS = {
    "gaussian": lambda: marco.from_numpyro(wide_groups),
    "quadrature": lambda: marco.from_numpyro(binary, False),
    "transport": lambda: marco.from_numpyro(binary, True),
    "transport, row by row": lambda: marco.from_numpyro(heavy_tailed, marginalize=["u"]),
    "direct": lambda: marco.from_numpyro(nothing_latent),
    "spectral": lambda: blurred("spectral"),
    "iterative": lambda: blurred("iterative"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_routes_programs_lower_for_cuda_with_no_call_that_needs_a_cpu(for_cuda, name):
    route = name.partition(",")[0]
    posterior = short_run(MODELS[name](), kernel="auto", draws=20).posterior
    assert (posterior.attrs["route"], posterior.attrs["device"]) == (route, "stand-in")
    assert for_cuda
    assert not any("lapack" in text or "cpu_callback" in text for text in for_cuda)
    if route == "gaussian":  # its groups are factorised together, and not in a loop
        assert "cusolver" in for_cuda[0]
        assert "stablehlo.while" not in for_cuda[0]


WALK = np.sin(np.arange(2500) / 50)


def walk(data):
    level = sample("level", dist.GaussianRandomWalk(sample("step", dist.HalfNormal(1)), len(data)))
    sample("data", dist.Normal(level, 1), obs=data)


@pytest.mark.slow
def test_a_sparse_model_is_right_for_a_caller_with_64_bit_off(card):
    model, y = marco.from_numpyro(walk, WALK), {"step": -2.0}
    assert "sparse solver" in str(model)
    up, down = (float(model.log_marginal({"step": -2.0 + step})) for step in (1e-3, -1e-3))
    value, gradient = jax.jit(jax.value_and_grad(model.log_marginal))(y)
    assert value == pytest.approx((up + down) / 2, rel=1e-6)
    assert gradient["step"] == pytest.approx((up - down) / 2e-3, rel=1e-4)
    assert np.isfinite(jax.jit(model.sample_conditional)(jax.random.key(0), y)["level"]).all()


def test_a_call_computes_little_padding(card):
    """Rows that no group has reached keep their zeros."""
    with working():
        batched = Batched(Runtime(), jnp.exp, np.zeros(3), total=4000)
        program, results = batched._program.result(), []
        batched._program = SimpleNamespace(
            done=lambda: True, result=lambda: lambda *a: results.append(program(*a)) or results[-1]
        )
        np.testing.assert_array_equal(batched(np.zeros((5, 3))), np.ones((5, 3)))
    assert np.count_nonzero(results[0][..., 0]) == DEVICE_LANES < batched.rows


@pytest.mark.whole
def test_whole_runs_compute_few_values_that_nobody_asked_for(card, monkeypatch):
    asked, computed, block = [], [], Batched.block

    def counted(self, *points):
        asked.append(len(jax.tree.leaves(points)[0]))
        computed.append(-(-asked[-1] // self._lanes) * self._lanes)
        return block(self, *points)

    monkeypatch.setattr(Batched, "block", counted)
    for model in (marco.from_numpyro(binary, False), marco.from_numpyro(walk, WALK)):
        asked[:], computed[:] = [], []
        short_run(model, kernel="auto")
        assert 0 < sum(asked) <= sum(computed) < 2 * sum(asked)


def test_chains_copy_little_more_than_the_steps_taken(card, monkeypatch):
    copied, get = [], jax.device_get
    with working():
        starts = np.zeros((2, 50))
        chains = CompiledChains(
            Runtime(), lambda key, x, step: (x + 1, x + 1), starts, 0, Stream.CHAIN, 2, None
        )
        monkeypatch.setattr(jax, "device_get", lambda x: copied.append(x) or get(x))
        first, second = chains.advance(3), chains.advance(21)
    np.testing.assert_array_equal(np.append(first[1][:, 0], second[1][:, 0]), np.arange(1, 25))
    assert [sum(map(len, jax.tree.leaves(pieces))) for pieces in copied] == [4, 32]


def test_other_threads_have_the_callers_device():
    runtime, device = Runtime(), jax.devices()[0]
    runtime.workers = 2
    with jax.default_device(device):
        found = runtime.map(lambda _: jax.config.jax_default_device, range(2))
        found.append(_threads.in_background(lambda: jax.config.jax_default_device).result())
    assert found == [device] * 3


@pytest.mark.whole
def test_no_program_runs_on_another_device(request):
    program = f"""
import sys, jax
sys.path.insert(0, {str(request.path.parents[1])!r})
jax.config.update("jax_num_cpu_devices", 2)
from marco.runtime import _runtime
from support import refits
start, used = _runtime.start_compiling, []

def watched(*arguments, **options):
    program = start(*arguments, **options).result()
    def call(*arguments):
        results = program(*arguments)
        used.extend(leaf.device.id for leaf in jax.tree.leaves(results))
        return results
    return _runtime.ThreadPoolExecutor(1).submit(lambda: call)

_runtime.start_compiling = watched
with jax.default_device(jax.devices()[1]):
    for model in (0, 4, 7):
        refits.fit(model, 0)
assert len(used) > 100 and set(used) == {{1}}, used
"""
    subprocess.run([sys.executable, "-c", program], check=True)
