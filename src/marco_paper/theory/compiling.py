"""Keeping compilation short. It costs these small experiments more than running them does."""

from collections.abc import Callable

import jax


def quick_jit(function: Callable, *, long_run: bool = False) -> Callable:
    """`jax.jit` with the optimiser turned off, or for a long run turned down."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": int(long_run)})
