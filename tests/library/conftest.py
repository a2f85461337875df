import jax
import pytest


@pytest.fixture
def strict():
    """64-bit, with no silent broadcasting between ranks."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield
