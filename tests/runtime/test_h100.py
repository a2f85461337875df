"""The study's programs compile for an H100, in the memory that its jobs allow for."""

import json
import os
import platform
import subprocess
import sys
from importlib import metadata

import pytest

from marco_paper import costs


@pytest.mark.whole
@pytest.mark.skipif(platform.system() != "Linux", reason="JAX's CUDA plugin is for Linux")
def test_the_studys_programs_compile_for_an_h100(request, tmp_path):
    # The compiler alone, without the CUDA libraries that the `cuda` extra brings.
    wheels = [f"jax-cuda12-{part}=={metadata.version('jaxlib')}" for part in ("plugin", "pjrt")]
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", tmp_path]
    subprocess.run([*install, *wheels, "nvidia-cuda-nvcc-cu12"], check=True)
    env = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "XLA_FLAGS": ""}
    env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | env
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(tmp_path), env.get("PYTHONPATH")]))
    printed = subprocess.check_output([sys.executable, request.path.with_name("h100.py")], env=env)

    runs = json.loads(printed)
    assert all(runs.values())
    # The image draws' own program is there too, and not just the chain's.
    assert max(program["output"] for program in runs["deblurring marco"]) >= 32 * 4 * 128**2
    largest = max(sum(program.values()) for programs in runs.values() for program in programs)
    assert 0.8 * costs.GPU_PROGRAM_MB < largest / 1e6 <= costs.GPU_PROGRAM_MB
