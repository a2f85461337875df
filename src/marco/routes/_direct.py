"""The direct route: nothing is integrated out, so y is everything and x is empty."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from marco.core._model import Model, PyTree
from marco.kernels._density import TracedDensity
from marco.methods._job import Strategy
from marco.routes._frame import Frame
from marco.runtime._precision import density_in_double
from marco.symbolic._graph import Node, program
from marco.tracing._work import gradient_work

# Beyond this, a joint density is seldom so near to a Gaussian that a fitted proposal serves.
_MOST_FITTED = 40
_VALUES = 10  # in the time of one gradient, as values come in batches
# Within these, a search by differences is quicker than compiling a gradient.
_DIFFERENCES_DIM, _DIFFERENCES_WORK = 12, 3e8


def direct_model(sites: Sequence[Node], terms: Sequence[Node], frame: Frame) -> Model:
    run = program(sites, list(terms))

    def log_joint(x: Any, y: Any) -> jax.Array:
        return jnp.stack(list(map(jnp.sum, run(*y)))).sum()

    marginal = density_in_double(log_joint)

    def log_marginal(y: PyTree) -> jax.Array:
        return marginal([], frame.y_leaves(y))

    work = gradient_work(terms)
    by_differences = frame.dim <= _DIFFERENCES_DIM and frame.dim * work <= _DIFFERENCES_WORK
    density = partial(TracedDensity, by_differences=by_differences)
    strategy = Strategy(density, x_like={}, most_fitted=_MOST_FITTED, value_work=work / _VALUES)
    lines, attrs = ["route: direct. The chains move every site."], {"route": "direct"}
    return frame.model(log_joint, log_marginal, lambda key, y: {}, strategy, lines, attrs)
