"""The quadrature route: independent groups of up to three effects are integrated one by one."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._model import Model, PyTree, TooCoarseError
from marco.routes._derivation import Derivation
from marco.routes.counts import _rejection
from marco.routes.counts._frame import Frame
from marco.routes.counts._groups import lay_out
from marco.routes.counts._hermite import Rule, integrate, rule
from marco.routes.counts._integrand import integrand, position
from marco.routes.counts._nodes import TOLERANCE, Nodes, room
from marco.routes.counts._split import Leaves, Split
from marco.runtime._host import with_differences
from marco.runtime._precision import density_in_double, in_double
from marco.runtime._runtime import Runtime

_DIFFERENCES_DIM = 12  # up to here, a fit by differences is quicker than compiling a gradient


class Quadrature:
    """`group` is that of each element of x. The methods take and return lists of float64 leaves."""

    def __init__(self, split: Split, group: np.ndarray) -> None:
        self.split, self.groups = split, lay_out(split, group)
        self.gaussian = Derivation(split.gaussian, split.x_shapes, split.labels)
        self.effects = len(self.groups.elements)
        self._integrand = jax.jit(partial(integrand, split, self.gaussian, self.groups))

    def integrate(self, y: Leaves, chosen: Rule) -> tuple[jax.Array, list[jax.Array]]:
        """log p(y), and the conditional mode of x."""
        at = self._integrand(y)
        value, mode = integrate(self.groups, at, chosen)
        return value, self.gaussian.unpack(position(self.groups, at, mode))

    def log_marginal(self, nodes: int, y: Leaves) -> jax.Array:
        def value(y: Leaves) -> jax.Array:
            return self.integrate(y, rule(nodes, self.effects))[0]

        return (with_differences(value) if self.gaussian.solver.restore else value)(y)

    def conditional(self, halves: jax.Array, y: Leaves) -> list[jax.Array]:
        """A draw of x. The key comes as four 16-bit numbers, which any float can carry."""
        high, low = halves.astype(np.uint32).reshape(2, 2)
        at = self._integrand(y)
        u = _rejection.draw(self.groups, at, high << 16 | low)
        return self.gaussian.unpack(position(self.groups, at, u))


def quadrature_model(
    quadrature: Quadrature, frame: Frame, most_work: float, otherwise: Callable[[], Model]
) -> Model:
    """`otherwise` serves where no rule with at most `most_work` rows × nodes is accurate enough."""
    split, effects, runtime = quadrature.split, quadrature.effects, Runtime()
    checks, starts = frame.checks(quadrature.gaussian), frame.rows(frame.starts)
    compiling = runtime.start_compiling(
        lambda flat, chosen: quadrature.integrate(frame.unflatten(flat), chosen),
        starts[0],
        rule(1, effects, room(effects)),
        copies=runtime.workers,
    )
    try:
        checks.at_starts(starts)
    except ValueError:  # a flat prior may be proper with the data, which the other route can tell
        return otherwise()
    program = jax.enable_x64(True)(lambda *arguments: compiling.result()(*arguments))
    ladder = Nodes(lambda y, chosen: program(y, chosen)[0], effects, split.rows)
    most = (most_work / split.rows) ** (1 / effects)
    found = ladder.foresee(starts, most, flat=bool(frame.origin.flat))
    if found is None:
        return otherwise()
    split.check_agreement(program(found[1], ladder.rule(found[0]))[1], frame.unflatten(found[1]))
    conditional, x_tree = in_double(quadrature.conditional), jax.tree.structure(frame.x_like)

    def sample_conditional(key: jax.Array, y: PyTree) -> PyTree:
        halves = (jax.random.bits(key, (4,), np.uint32) >> 16).astype(jnp.float32)
        return jax.tree.unflatten(x_tree, conditional(halves, frame.y_leaves(y)))

    @cache
    def with_nodes(nodes: int | None) -> Model:
        if nodes is None:
            return otherwise()
        marginal = density_in_double(partial(quadrature.log_marginal, nodes))

        def verify(draws: np.ndarray) -> None:
            checks.at_draws(draws)
            if (needed := ladder.review(nodes, draws)) != nodes:
                raise TooCoarseError(with_nodes(needed))

        def log_marginal(y: PyTree) -> Any:
            return marginal(frame.y_leaves(y))

        count = quadrature.groups.elements.shape[1]
        lines = [
            f"structure: {count:,} independent group{'s' * (count > 1)} of at most {effects}",
            f"route: quadrature, with {' × '.join([str(nodes)] * effects)} nodes, for an error in "
            f"the log marginal below {TOLERANCE}",
        ]
        attrs = {"route": "quadrature", "nodes": nodes}
        functions = log_marginal, sample_conditional, verify
        smooth = frame.dim <= _DIFFERENCES_DIM
        return frame.model(split, *functions, lines, attrs, by_differences=smooth)

    return with_nodes(found[0])
