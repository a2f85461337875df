import jax
import pytest


@pytest.fixture
def quick_compilation():
    """These models are run a few times each, so compiling them is nearly all of the cost."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
