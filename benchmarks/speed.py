"""The paper's 128² problem at 8 × 4,000 draws, beside the plain baseline and NumPyro's NUTS.

Each repeat has a fresh process and its own seed. ESS is the least bulk ESS of the three blur
parameters. "Whole call" runs from the data to the chain on y, with compilation and warm-up.

NUTS gets MarCo's own fast densities, 64-bit, a chain on each core and a dense metric on the
marginal. On the joint it gets a diagonal metric and fewer draws, as its steps are so costly.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import marco
from benchmarks._harness import Row, in_fresh_process
from benchmarks._problem import observed

SUITE = "speed"
# Smooth pictures have a wider posterior blur, which costs more: 2.1 px for moon, 3.3 for clock.
OTHER_PHOTOGRAPHS = ("astronaut", "moon", "clock")
SIZES: dict[str, Any] = {"chains": 8, "warmup": 4000, "draws": 4000, "progress": False}
BASELINE_IMAGES = 2000
ARVIZ_PIXELS, DIAGNOSED_PIXELS = 64, 1024
NUTS_STEPS = {"marginal": (1000, 4000), "joint": (150, 150)}


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - start


def _least_ess(y: Any) -> float:
    return float(marco.diagnose(y).ess_bulk.min())


def _bare_draw_seconds(shape: tuple[int, int], count: int = 250) -> float:
    """JAX's random bits for one image and one inverse FFT, a batch on each core."""
    from marco.runtime._runtime import Runtime

    def draw(key: jax.Array) -> jax.Array:
        bits = jax.random.bits(key, (shape[0], shape[1] // 2 + 1), np.uint64)
        parts = (part.astype(np.uint32).astype(np.float32) for part in (bits, bits >> 32))
        return jnp.fft.irfft2(jax.lax.complex(*parts), shape)

    runtime, keys = Runtime(), jax.random.split(jax.random.key(0), count)
    program = runtime.compile(lambda keys: jax.lax.map(lambda key: draw(key)[0], keys), keys)
    _, seconds = _timed(lambda: runtime.map(lambda _: np.asarray(program(keys)), range(16)))
    return seconds / (16 * count)


def _draw_seconds(posterior: Any) -> float:
    return posterior.attrs["conditional_seconds"] / (SIZES["chains"] * SIZES["draws"])


def beside_baseline(photograph: str, seed: int) -> dict[str, float]:
    from benchmarks import plain_baseline as plain  # turns 64-bit on

    data, found = observed(photograph), {}
    runs = {}
    for kernel in ("auto", "mala"):
        options = {"kernel": kernel, "conditional": False, **SIZES}
        result, whole = _timed(
            lambda o=options: marco.sample(marco.models.deblurring(data), seed, **o)
        )
        runs[kernel] = result.posterior["y"].values
        found[f"{kernel} seconds"] = result.posterior.attrs["sampling_seconds"]
        found[f"{kernel} whole"], found[f"{kernel} ess"] = whole, _least_ess(runs[kernel])
    errors = [marco.diagnose(y).mcse_mean for y in runs.values()]
    gap = (runs["auto"].mean(axis=(0, 1)) - runs["mala"].mean(axis=(0, 1))) / np.hypot(*errors)
    found["gap"] = np.abs(gap).max()

    log_marginal, sample_conditional = plain.deblurring(data)
    (y, _, found["plain seconds"]), found["plain whole"] = _timed(
        lambda: plain.mala(log_marginal, seed)
    )
    found["plain ess"] = _least_ess(y)

    posterior = marco.sample(marco.models.deblurring(data), seed, **SIZES).posterior
    x = posterior["x"].values.reshape(SIZES["chains"], SIZES["draws"], -1)
    found["draw"] = _draw_seconds(posterior)
    found["plain draw"] = plain.conditional_seconds(sample_conditional, y[0, :BASELINE_IMAGES])
    found["bare draw"] = _bare_draw_seconds(data.shape)
    pixels = np.ascontiguousarray(x[..., :DIAGNOSED_PIXELS], np.float64)
    found["diagnose"] = _timed(lambda: marco.diagnose(pixels))[1] / DIAGNOSED_PIXELS
    found["arviz"] = plain.arviz_diagnostics(pixels[..., :ARVIZ_PIXELS].copy())[1]
    return found


def numpyro_nuts(space: str, seed: int) -> dict[str, float]:
    import numpyro

    from benchmarks._numpyro import timed_nuts

    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    model, keys = marco.models.deblurring(observed()), jax.random.split(jax.random.key(seed))
    start = {"y": jax.vmap(model.init)(keys)}
    nuts = {"potential_fn": lambda z: -model.log_marginal(z["y"]), "dense_mass": True}
    if space == "joint":
        start["x"] = jax.jit(jax.vmap(model.sample_conditional))(keys, start["y"]).astype(float)
        nuts = {"potential_fn": lambda z: -model.log_joint(z["x"], z["y"])}
    draws, seconds, whole = timed_nuts(seed, 2, *NUTS_STEPS[space], nuts, init_params=start)
    found = marco.diagnose(draws["y"])
    return {
        "ess": found.ess_bulk.min(),
        "rhat": found.rhat.max(),
        "seconds": seconds,
        "whole": whole,
    }


def _columns(repeats: list[dict[str, float]]) -> dict[str, np.ndarray]:
    return {name: np.array([repeat[name] for repeat in repeats]) for name in repeats[0]}


def _rate(m: dict[str, np.ndarray], sampler: str, clock: str = "seconds") -> np.ndarray:
    return m[f"{sampler} ess"] / m[f"{sampler} {clock}"]


def _against_floors(case: str, m: dict[str, np.ndarray]) -> list[Row]:
    floors = {
        "ESS/s, auto / plain": (_rate(m, "auto") / _rate(m, "plain"), 80),
        "MALA steps per second, MarCo / plain": (m["plain seconds"] / m["mala seconds"], 3),
        "image draws per second, MarCo / plain": (m["plain draw"] / m["draw"], 5),
        "variables diagnosed per second, MarCo / ArviZ": (m["arviz"] / m["diagnose"], 10),
    }
    return [
        *(Row(SUITE, case, name, ratio, "x", floor) for name, (ratio, floor) in floors.items()),
        Row(SUITE, case, "largest gap between auto's and MALA's means", m["gap"], "MCSE", None, 4),
    ]


def run(repeats: int) -> list[Row]:
    m = _columns([in_fresh_process(beside_baseline, "camera", seed)[0] for seed in range(repeats)])
    rows = _against_floors("camera", m)

    def add(measure: str, values: np.ndarray, unit: str) -> None:
        rows.append(Row(SUITE, "camera", measure, values, unit))

    add("time per image draw, MarCo / random bits and one FFT", m["draw"] / m["bare draw"], "x")
    add("time per image draw, MarCo", 1e6 * m["draw"], "µs")
    add("time per variable diagnosed, MarCo", 1e3 * m["diagnose"], "ms")
    for space in NUTS_STEPS:
        runs = _columns([in_fresh_process(numpyro_nuts, space, seed)[0] for seed in range(repeats)])
        m |= {f"NUTS on the {space} {name}": values for name, values in runs.items()}
        add(f"R-hat, NUTS on the {space}", runs["rhat"], "")
    peers = ("plain", "NUTS on the marginal", "NUTS on the joint")
    for sampler in ("auto", "mala", *peers):
        add(f"ESS/s, {sampler}", _rate(m, sampler), "1/s")
        add(f"whole call, {sampler}", m[f"{sampler} whole"], "s")
    for peer in peers:
        if peer != "plain":
            add(f"ESS/s, auto / {peer}", _rate(m, "auto") / _rate(m, peer), "x")
        whole = _rate(m, "auto", "whole") / _rate(m, peer, "whole")
        add(f"ESS per second of the whole call, auto / {peer}", whole, "x")

    for name in OTHER_PHOTOGRAPHS:
        rows += _against_floors(name, _columns([in_fresh_process(beside_baseline, name, 0)[0]]))
    return rows
