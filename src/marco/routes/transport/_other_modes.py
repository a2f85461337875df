"""Looks for modes of x that the chains never visited, where rows need not be log-concave.

The chains all start from one mode, so R-hat could not show another. Newton's method is started far
off, and whatever it finds is put into the first mode's x, a group at a time.
"""

import jax
import numpy as np

from marco.routes.transport._map import Linearisation, TransportMap
from marco.routes.transport._program import StepProgram
from marco.runtime.compiling._programs import jit
from marco.runtime.compiling._xla import QUICKER_CODEGEN, UNOPTIMISED, supported

_STRIDES = (1.0, 4.0)  # in units of η's size
_STEPS, _TOLERANCE = 30, 0.003
_MARGIN = 0.15  # of the draws' range
_NOTABLE = np.log(0.01)  # a density, against the first mode's
_MOST_TRIED = 300  # for each start


def unvisited_mode(
    transport: TransportMap,
    program: StepProgram,
    about: Linearisation,
    x_range: tuple[np.ndarray, np.ndarray],
) -> int | None:
    """An element of x that has one. `x_range` holds the least and the greatest draws."""
    (low, high), derivation = x_range, transport.derivation
    first = program.mode(about, _TOLERANCE, _STEPS)
    size = np.abs(first.eta) + first.eta.std() + 3 * np.sqrt(about.variance)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(size))
    starts = [
        -first.eta,
        *(first.eta + way * n * size for n in _STRIDES for way in (signs, -signs)),
    ]
    group = transport.groups.x if transport.groups else np.arange(derivation.size)

    def density(x: np.ndarray, y: np.ndarray) -> jax.Array:
        return transport.split.log_joint(derivation.unpack(x), transport.y_leaves(y))

    options = supported(UNOPTIMISED | QUICKER_CODEGEN)
    log_joint = program.runtime.keep("joint", lambda: jit(density, options))

    def search(eta: np.ndarray) -> np.ndarray:
        return program.mode(about._replace(eta=eta), _TOLERANCE, _STEPS).x

    for x in program.runtime.map(search, starts):
        beyond = np.maximum(low - x, x - high) / (high - low + 1e-300)
        outside = np.argsort(-beyond)[: np.count_nonzero(beyond > _MARGIN)][:_MOST_TRIED]
        spliced = [(i, np.where(group == group[i], x, first.x)) for i in outside]
        for element, point in spliced + [(i, x) for i in outside[:1]]:
            if float(log_joint(point, about.y)) - float(log_joint(first.x, about.y)) > _NOTABLE:
                return int(element)
    return None
