"""The `Model` of the quadrature route."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.core._model import Model, PyTree
from marco.core._refusal import or_refusal
from marco.core._warnings import warn
from marco.kernels._density import COSTLY, TracedDensity
from marco.likelihoods._split import Leaves, Split
from marco.methods._cheaper import marginal_costs
from marco.methods._job import Refit, Strategy
from marco.routes._axes import Values
from marco.routes._derivation import Derivation
from marco.routes._frame import Frame
from marco.routes._polynomial import MOST_VALUES, fit_accurately
from marco.routes.quadrature import _rejection
from marco.routes.quadrature._groups import lay_out
from marco.routes.quadrature._integrand import integrand, position
from marco.routes.quadrature._nodes import TOLERANCE, Nodes, room
from marco.routes.quadrature._rules import Rule, integrate, rule
from marco.runtime._batching import put_row
from marco.runtime._host import with_differences
from marco.runtime._precision import density_in_double, in_double
from marco.runtime._runtime import Runtime

_DIFFERENCES_DIM = 12  # up to here, a fit by differences is quicker than compiling a gradient
_POINTS_A_CALL = 32
_COSTLY_CELLS = 5000  # rows × nodes, from which a value takes a tenth of a millisecond
_CELLS_A_VALUE, _FEW_VALUES = 100, 130  # the budget for a polynomial grows with what it would save
_OUTSIDE = 0.03  # of the proposals need a value, beside a polynomial
_NODE_COST = 30  # operations for a row at a node
_NODE_WORK, _GRADIENT = 1100, 4  # the same as a solver counts its `work`; and a gradient, in values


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

        return (with_differences(value) if self.gaussian.solver.outside_jax else value)(y)

    def conditional(self, halves: jax.Array, y: Leaves) -> list[jax.Array]:
        """A draw of x. The key comes as four 16-bit numbers, which any float can carry."""
        high, low = halves.astype(np.uint32).reshape(2, 2)
        at = self._integrand(y)
        u = _rejection.draw(self.groups, at, high << 16 | low)
        return self.gaussian.unpack(position(self.groups, at, u))


class _MarginalProgram:
    """The marginal under any rule, for NumPy's arrays. It compiles in the background."""

    def __init__(self, quadrature: Quadrature, frame: Frame, runtime: Runtime) -> None:
        def run(count: jax.Array, points: jax.Array, chosen: Rule) -> tuple:
            def at(row: jax.Array, found: tuple) -> tuple:
                y = frame.unflatten(jax.lax.dynamic_index_in_dim(points, row, keepdims=False))
                value, mode = quadrature.integrate(y, chosen)
                return put_row(found[0], value, row), mode

            unset = [jnp.zeros(shape) for shape in quadrature.split.x_shapes.values()]
            return jax.lax.fori_loop(0, count, at, (jnp.zeros(len(points)), unset))

        effects, points = quadrature.effects, np.zeros((_POINTS_A_CALL, frame.dim))
        examples = np.int64(1), points, rule(1, effects, room(effects))
        self._runtime = runtime
        self._compiled = runtime.start_compiling(run, *examples, copies=runtime.workers)

    def values(self, points: np.ndarray, chosen: Rule) -> np.ndarray:
        def part(rows: np.ndarray) -> np.ndarray:
            return np.asarray(self._call(rows, chosen)[0])[: len(rows)]

        calls = max(-(-len(points) // _POINTS_A_CALL), min(self._runtime.workers, len(points) // 2))
        return np.concatenate(self._runtime.map(part, np.array_split(points, max(calls, 1))))

    def x(self, y: np.ndarray, chosen: Rule) -> list[jax.Array]:
        """The conditional mode."""
        return self._call(y[None], chosen)[1]

    def _call(self, rows: np.ndarray, chosen: Rule) -> tuple:
        points = np.zeros((_POINTS_A_CALL, rows.shape[1]))
        points[: len(rows)] = rows
        with jax.enable_x64(True):
            return self._compiled.result()(np.int64(len(rows)), points, chosen)


def quadrature_model(
    quadrature: Quadrature, frame: Frame, most_work: float, otherwise: Callable[[str], Model]
) -> Model:
    """`otherwise` is told why no rule with at most `most_work` rows × nodes will do."""
    split, effects, runtime = quadrature.split, quadrature.effects, Runtime()
    checks, starts = frame.checks(quadrature.gaussian), frame.rows(frame.starts)
    program = _MarginalProgram(quadrature, frame, runtime)
    if or_refusal(lambda: checks.at_starts(starts)) is not None:
        return otherwise("the effects' prior is not proper without the data")
    ladder = Nodes(program.values, effects, split.rows)
    most = (most_work / split.rows) ** (1 / effects)
    found = ladder.foresee(starts, most, flat=bool(frame.labels.flat))
    if isinstance(found, str):
        return otherwise(found)
    fewest, mode = found
    split.check_agreement(program.x(mode.centre, ladder.rule(fewest)), frame.unflatten(mode.centre))
    conditional, x_tree = in_double(quadrature.conditional), jax.tree.structure(frame.x_like)

    def sample_conditional(key: jax.Array, y: PyTree) -> PyTree:
        halves = (jax.random.bits(key, (4,), np.uint32) >> 16).astype(jnp.float32)
        return jax.tree.unflatten(x_tree, conditional(halves, frame.y_leaves(y)))

    @cache
    def with_nodes(nodes: int | None, may_fit: bool) -> Model:
        if nodes is None:
            return otherwise("no rule was accurate enough where a first run's draws lay")
        marginal = density_in_double(partial(quadrature.log_marginal, nodes))
        values: Values = partial(ladder.values, nodes)
        costly = (cells := split.rows * nodes**effects) > _COSTLY_CELLS
        most = np.clip(cells / _CELLS_A_VALUE, _FEW_VALUES, MOST_VALUES)
        series = (
            fit_accurately(values, mode, most=most) if may_fit and costly and frame.dim else None
        )
        if series is not None:
            values = partial(series.values, values)

        def check(draws: np.ndarray) -> Refit | None:
            if not frame.dim:
                return None
            checks.at_draws(draws)
            if ladder.suffices(nodes, values, draws):
                return None
            reason = "The quadrature is too coarse for where the draws lie."
            if (needed := ladder.needed(nodes, draws)) is None:
                warn(
                    f"{reason} No finer rule will do, so `sample` takes the transport route, and "
                    "this model's `log_marginal` and evidence are not to be trusted."
                )
            return Refit(with_nodes(needed, may_fit=False), reason)

        def log_marginal(y: PyTree) -> Any:
            return marginal(frame.y_leaves(y))

        count = quadrature.groups.elements.shape[1]
        lines = [
            f"not Gaussian: {', '.join(split.linked)}",
            f"structure: {count:,} independent group{'s' * (count > 1)} of at most {effects}",
            f"route: quadrature, with {' × '.join([str(nodes)] * effects)} nodes, for an error in "
            f"the log marginal below {TOLERANCE}",
        ]
        if series is not None:
            lines.append(f"near the mode, a polynomial of degree {series.degree} stands in for it")
        attrs = {"route": "quadrature", "nodes": nodes}
        work = _NODE_WORK * cells
        density = partial(
            TracedDensity,
            cost=COSTLY if costly and runtime.on_cpu else _NODE_COST * cells,
            by_differences=frame.dim <= _DIFFERENCES_DIM,
            compiled=values if runtime.on_cpu else None,
        )
        costs = marginal_costs(frame.dim, _GRADIENT * work, frame.gradient_work)
        strategy = Strategy(
            density, check, value_work=work * (_OUTSIDE if series else 1), costs=costs
        )
        return frame.model(
            split.log_joint, log_marginal, sample_conditional, strategy, lines, attrs
        )

    return with_nodes(fewest, may_fit=runtime.on_cpu)
