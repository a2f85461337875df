"""The direct route: nothing is integrated out, so y is everything and x is empty."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from marco.core._model import Model, PyTree
from marco.methods._job import Strategy
from marco.routes._frame import Frame
from marco.runtime._precision import density_in_double
from marco.symbolic._graph import Node, program

# Beyond this, a joint density is seldom so near to a Gaussian that a fitted proposal serves.
_MOST_FITTED = 40


def direct_model(sites: Sequence[Node], terms: Sequence[Node], frame: Frame) -> Model:
    run = program(sites, list(terms))

    def log_joint(x: Any, y: Any) -> jax.Array:
        return jnp.stack(list(map(jnp.sum, run(*y)))).sum()

    marginal = density_in_double(log_joint)

    def log_marginal(y: PyTree) -> jax.Array:
        return marginal([], frame.y_leaves(y))

    strategy = Strategy(x_like={}, most_fitted=_MOST_FITTED)
    lines, attrs = ["route: direct. The chains move every site."], {"route": "direct"}
    return frame.model(log_joint, log_marginal, lambda key, y: {}, strategy, lines, attrs)
