"""Options and exact rewrites that steer XLA's CPU compiler. Only speed depends on them."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The older code generator takes up to a third less time. Its programs are as fast, except that it
# does not vectorise what works in place, as much of the body of a loop does.
QUICKER_CODEGEN: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
# When our threads fill the cores, XLA's own only get in their way.
ONE_THREAD: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}


def supported(options: dict[str, Any]) -> dict[str, Any]:
    """Those of the options that this version of XLA has. They come and go."""
    if _accepts(tuple((QUICKER_CODEGEN | UNOPTIMISED | ONE_THREAD | options).items())):
        return options
    return dict(option for option in options.items() if _accepts((option,)))


@cache
def _accepts(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def once(array: jax.Array) -> jax.Array:
    """The identity. XLA recomputes cheap arithmetic for each use, but keeps a quotient."""
    return array / jax.lax.stop_gradient(jnp.where(jnp.isnan(array), array, 1.0))


def power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    """`**`, by a logarithm that its derivative shares. XLA would call a slow `pow` for each."""
    size = jnp.exp(exponent * jnp.log(jnp.where(base == 0, 1.0, jnp.abs(base))))
    fixed = jax.lax.stop_gradient(exponent)
    half_turns = fixed - 2 * jnp.floor(fixed / 2)
    sign = jnp.select([half_turns == 0, half_turns == 1], [1.0, -1.0], np.nan)
    at_zero = jnp.select([fixed > 0, fixed == 0, fixed < 0], [0.0, 1.0, np.inf], np.nan)
    return jnp.where(base == 0, at_zero, jnp.where(base < 0, sign, 1.0) * size)


def times(matrix: jax.Array, vector: jax.Array | np.ndarray) -> jax.Array:
    """`@`. XLA would make one row a sum, and hand a long sum to threads that are busy."""
    if len(matrix) == 1:
        return (jnp.concatenate([matrix, matrix]) @ vector).mean(keepdims=True)
    return matrix @ vector
