"""PyMC's circular transform repeats its density along the whole line, so it has no integral.

A window whose copies, one turn apart, sum to one gives it the integral of a single turn, and
leaves the distribution of the angle as it was.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_EDGE = 0.25  # the scale of the window's logistic edges, in radians


def log_window(value: Any, centre: Any) -> jax.Array:
    """The chance that `value` is within half a turn of `centre` plus logistic noise."""
    edges = sum(jax.nn.log_sigmoid((np.pi + sign * (value - centre)) / _EDGE) for sign in (1, -1))
    return edges + np.log1p(-np.exp(-2 * np.pi / _EDGE))


def unwrap(angle: Any, centre: Any) -> jax.Array:
    """One of the angle's copies, each as often as the window weighs it. Its last digits choose."""
    uniform = jnp.clip((1e6 * angle + 0.5) % 1, 1e-6, 1 - 1e-6)
    middle = centre + _EDGE * jax.scipy.special.logit(uniform)
    return angle + 2 * np.pi * jnp.round((middle - angle) / (2 * np.pi))
