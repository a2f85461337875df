"""Other threads, with the settings that belong to the calling one."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np


def with_our_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """A new thread would have 64-bit off, the first device, and NumPy's own warnings."""
    device, errors = jax.config.jax_default_device, np.geterr()  # type: ignore[attr-defined]

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True), jax.default_device(device), np.errstate(**errors):  # type: ignore[arg-type]
            return function(*arguments)

    return call


def in_background(function: Callable[..., Any], *arguments: Any) -> Future:
    """For XLA's compiler, which lets Python run meanwhile."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(with_our_settings(function), *arguments)
    finally:
        pool.shutdown(wait=False)


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen
