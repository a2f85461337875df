"""Most of a test's time is compilation, so tests share what they compile."""

import gc
import os
from pathlib import Path

import jax
import pytest

# Optimising a test's program takes far longer than it saves. Set XLA_FLAGS, if only to nothing,
# to compile as users do: `make test-whole` does that.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers fill the cores

SLOW_FOLDERS = [Path(__file__).parent / name for name in ("compatibility", "study", "workflow")]
LONG_FORMS = set(Path(__file__).with_name("long_forms.txt").read_text("utf-8").splitlines())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(item.path.is_relative_to(folder) for folder in SLOW_FOLDERS):
            item.add_marker("slow")
        if item.nodeid.removeprefix("tests/") in LONG_FORMS:
            item.add_marker("whole")


def pytest_collection_finish():
    """Tracing makes many objects and little garbage, and what the tests import is none."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One for the whole run. A worker's own folder lies inside the run's."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "compiled"
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


@pytest.fixture
def quick_compilation():
    """These models are run a few times each, so compiling them is nearly all of the cost."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def strict():
    """64-bit, with no silent broadcasting between ranks."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield
