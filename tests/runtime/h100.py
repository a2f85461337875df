"""Compiles the study's programs at the paper's sizes for an H100, and prints their memory as JSON.

It needs JAX's CUDA plugin and no card. Each run takes the accelerator's branches on the CPU, and
is stopped when its warm-up ends, by which time it has asked for all its programs.
"""

import json
import sys
import tempfile
import warnings
from contextlib import suppress
from types import SimpleNamespace

import jax
import numpy as np
from jax.experimental import topologies

import marco
from marco.runtime import _threads
from marco.runtime.compiling import _programs
from marco.sampling import _driver
from marco_paper.sampling import run_sampler

# The card's properties, in the text form of XLA's GpuTargetConfigProto.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 9 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84978434048  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
SIZES = {"chains": 8, "warmup": 20, "draws": 4000}


class WarmedUp(Exception):
    pass


def stop(*_):
    raise WarmedUp


def compile_for_the_card(found):
    """From now on, each program's bytes on the card are added to `found`."""
    card = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    place, shared = jax.sharding.SingleDeviceSharding(card.devices[0]), _programs._shared

    def there(leaf):
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place)

    def compiling_both(*key):
        def lower(*arguments):
            memory = shared(*key).lower(*jax.tree.map(there, arguments)).compile().memory_analysis()
            parts = ("argument", "output", "temp")
            found.append({part: getattr(memory, f"{part}_size_in_bytes") for part in parts})
            return shared(*key).lower(*arguments)

        return SimpleNamespace(lower=lower)

    _programs._shared, _driver._advance = compiling_both, stop
    memory = {"bytes_limit": 60 * 2**30, "bytes_in_use": 0}
    device = SimpleNamespace(platform="gpu", device_kind="stand-in", memory_stats=memory.copy)
    real = _threads.default_device
    for name, module in list(sys.modules.items()):
        if name.startswith("marco.") and vars(module).get("default_device") is real:
            module.default_device = lambda: device


def main():
    warnings.simplefilter("ignore")
    found, figures = [], {}
    compile_for_the_card(found)
    image = np.random.default_rng(0).random((128, 128))
    for name, model, samplers in [
        ("deblurring", marco.models.deblurring(image), ("joint", "oneblock", "marco")),
        ("funnel", marco.models.funnel(256, 3.0), ("joint", "marco")),
    ]:
        for sampler in samplers:
            with suppress(WarmedUp), tempfile.TemporaryDirectory() as folder:
                run_sampler(model, sampler, 0, SIZES, store=folder)
            figures[f"{name} {sampler}"], found[:] = list(found), []
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
