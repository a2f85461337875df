"""From a traced log density to its exact marginal and conditional."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.gaussian import _eliminate
from marco.gaussian._form import quadratic_form
from marco.gaussian._graph import Node, Shape, program
from marco.gaussian._groups import BORDER, find_groups
from marco.gaussian._interpreter import Interpreter
from marco.gaussian._layout import Rows, lay_out
from marco.gaussian._polynomial import TooLargeError
from marco.gaussian._reduce import reduce_rows

Leaves = Sequence[Any]


class Derivation:
    """The algebra of one model. Its methods take and return lists of float64 leaves.

    Args:
        trace: A closed jaxpr from x's leaves and then y's to the terms of the log density.
        x_shapes: The name and shape of each leaf of x.
        labels: What to call each term in an error.
        dense: Treat x as one dense block and keep every row: the oracle for the structured path.
    """

    def __init__(
        self, trace: Any, x_shapes: Mapping[str, Shape], labels: Sequence[str], dense: bool = False
    ) -> None:
        self.x_shapes, self.labels = dict(x_shapes), list(labels)
        sizes = {name: math.prod(shape) for name, shape in x_shapes.items()}
        self.size = sum(sizes.values())
        interpreter = Interpreter()
        rules = interpreter.rules
        arguments = [Node(None, (), aval.shape, np.dtype(np.float64)) for aval in trace.in_avals]
        y = arguments[len(sizes) :]
        x = [rules.algebra.declare(name, size) for name, size in sizes.items()]
        try:
            with np.errstate(all="ignore"):
                terms = map(rules.expand, interpreter.run(trace, [*x, *y]))
                form = quadratic_form(rules.algebra, dict(zip(labels, terms, strict=True)))
            group = np.full(self.size, BORDER) if dense else find_groups(form, sizes)
            form = form if dense else reduce_rows(form, group)
            self.blocks, rows = lay_out(form, group, rules.atoms)
        except TooLargeError as error:
            parts = ", ".join(f"{name!r}: {size:,}" for name, size in sizes.items())
            raise ValueError(f"{error} (Elements of x: {parts}.)") from None
        self._coefficients = program(y, (rows, rules.atoms.node(form.constant, ())))
        self._branches_on_y = rules.atoms.branched
        # The user's own computation, in double precision, with none of the algebra above.
        self.terms: Callable[..., list] = program(arguments, interpreter.run(trace, arguments))

        # Roughly the operations in one evaluation. A small block is bound by memory instead.
        self.work = sum(r.values.size * max(10 * r.values.shape[0], 1000) for r in rows)
        self.elements = np.concatenate([block.elements.ravel() for block in self.blocks])
        self._order = np.argsort(self.elements, kind="stable")[len(self.elements) - self.size :]

    def stages(self, y: Leaves) -> tuple[list[_eliminate.Stage], jax.Array]:
        """The factorisation at y, and the part of the log density that is free of x."""
        rows, constant = self._coefficients(*y)
        if self._branches_on_y:  # the rows of a branch that is not taken may be NaN
            rows = [Rows(jnp.where(w == 0, 0.0, values), w) for values, w in rows]
        return _eliminate.eliminate(self.blocks, rows), constant

    def log_marginal(self, y: Leaves) -> jax.Array:
        stages, constant = self.stages(y)
        log_volume = (self.size * math.log(2 * math.pi) - _eliminate.log_determinant(stages)) / 2
        value = constant + _eliminate.log_peak(stages) + log_volume
        # A pivot that underflows must not become a point that no chain can leave.
        return jnp.where(value < jnp.inf, value, -jnp.inf)

    def conditional(self, noise: jax.Array, y: Leaves) -> list[jax.Array]:
        """A draw of x, from standard normal noise shaped like `elements`."""
        return self.unpack(_eliminate.draw(self.stages(y)[0], noise))

    def log_joint(self, x: Leaves, y: Leaves) -> jax.Array:
        return jnp.stack(self.terms(*x, *y)).sum()

    def unpack(self, by_block: Sequence[jax.Array]) -> list[jax.Array]:
        """x's leaves, from each block's part of x."""
        flat = jnp.concatenate([part.ravel() for part in by_block])[self._order]
        shapes = self.x_shapes.values()
        leaves = jnp.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return [leaf.reshape(shape) for leaf, shape in zip(leaves, shapes, strict=True)]

    def describe(self, element: int) -> str:
        """An element of x, as the user knows it."""
        for name, shape in self.x_shapes.items():
            if element < math.prod(shape):
                index = ", ".join(str(i) for i in np.unravel_index(element, shape))
                return f"{name!r} (element [{index}])" if shape else repr(name)
            element -= math.prod(shape)
        raise IndexError(element)
