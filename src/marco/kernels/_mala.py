"""MALA as the paper tunes it: z* = z + h ∇log p(z) + √(2h) ζ, with no preconditioning."""

from typing import Any

import jax
from blackjax.mcmc import mala

from marco.kernels._step_size import warm_up_metropolis
from marco.kernels._target import Settings, Target, Tuned

FIRST_STEP_SIZE = 1e-2
ACCEPTANCE = 0.574


def warm_up(target: Target, settings: Settings) -> Tuned:
    kernel = mala.build_kernel()

    def move(key: jax.Array, state: Any, step_size: jax.Array) -> tuple[Any, Any]:
        return kernel(key, state, target.log_density, step_size)

    states = mala.MALAState(*target.starts(settings.chains))
    return warm_up_metropolis("mala", target, settings, states, move, FIRST_STEP_SIZE, ACCEPTANCE)
