"""Random-walk Metropolis: z* = z + h ζ. The one kernel that needs no gradient."""

from typing import Any

import jax
from blackjax.mcmc import random_walk

from marco.kernels._step_size import warm_up_metropolis
from marco.kernels._target import Settings, Target, Tuned

FIRST_STEP_SIZE = 0.1


def warm_up(target: Target, settings: Settings) -> Tuned:
    kernel = random_walk.build_additive_step()

    def move(key: jax.Array, state: Any, step_size: jax.Array) -> tuple[Any, Any]:
        return kernel(key, state, target.log_density, random_walk.normal(step_size))

    # The best rate for a Gaussian falls from 0.44 in one dimension to 0.234 in many.
    acceptance = 0.234 + (0.44 - 0.234) / target.dim
    states = random_walk.RWState(*target.starts(settings.chains, gradient=False))
    return warm_up_metropolis("rwm", target, settings, states, move, FIRST_STEP_SIZE, acceptance)
