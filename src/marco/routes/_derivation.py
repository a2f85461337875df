"""From a traced log density to its exact marginal and conditional."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marco.runtime._host import with_differences
from marco.solvers._choice import choose
from marco.solvers._covariance import covariance_solver
from marco.solvers._interface import Factor, Solver
from marco.symbolic._form import Form
from marco.symbolic._graph import Shape
from marco.symbolic._polynomial import TooLargeError
from marco.tracing._guarded import has_solver, primitives_in
from marco.tracing._interpreter import widened_program
from marco.tracing._proof import form_with_dense_maps, quadratic_form

Leaves = Sequence[Any]


class Derivation:
    """The algebra of one model. Its methods take and return lists of float64 leaves.

    Args:
        trace: A closed jaxpr from x's leaves and then y's to the terms of the log density.
        x_shapes: The name and shape of each leaf of x.
        labels: What to call each term in an error.
        derivatives: How many numbers in y a kernel may want derivatives by, if not all.
        form: The trace's quadratic form, if it has been proved already.
        perturbs: Whether a draw may take more normals than x has elements, as one on the side of
            the data does. It then is no change of variables.
    """

    def __init__(
        self,
        trace: Any,
        x_shapes: Mapping[str, Shape],
        labels: Sequence[str],
        derivatives: int | None = None,
        form: Form | None = None,
        perturbs: bool = False,
    ) -> None:
        self.x_shapes, self.labels = dict(x_shapes), list(labels)
        sizes = {name: math.prod(shape) for name, shape in x_shapes.items()}
        self.size = sum(sizes.values())
        try:
            with np.errstate(all="ignore"):
                found = form_with_dense_maps(trace, sizes, labels) if perturbs else None
                solver = found and covariance_solver(*found)
                form = (
                    found[0] if found and solver else form or quadratic_form(trace, sizes, labels)
                )
            derivatives = sum(leaf.size for leaf in form.y) if derivatives is None else derivatives
            self.solver: Solver = solver or choose(form, derivatives).build()
            self.changes_variables = form.change is not None
        except TooLargeError as error:
            parts = ", ".join(f"{name!r}: {size:,}" for name, size in sizes.items())
            reason, cure = error.refusal.reason, error.refusal.cure
            raise TooLargeError(
                reason, f"{cure} (Sizes of the latent variables: {parts}.)".lstrip()
            ) from None
        # The user's own computation, in double precision, with none of the algebra above.
        self.terms = widened_program(trace)
        self.has_solver = has_solver(primitives_in(trace))

    def log_marginal(self, y: Leaves) -> jax.Array:
        def value(y: Leaves) -> jax.Array:
            return self.log_integral(self.solver.factorise(*y))

        def with_gradient(y: Leaves) -> tuple[jax.Array, Leaves]:
            factor, tangent = self.solver.factorise(*y), self.solver.tangent
            assert tangent is not None
            return self.log_integral(factor), jax.grad(lambda y: tangent(factor.state, *y))(y)

        if not self.solver.outside_jax:
            return value(y)
        return with_differences(value, with_gradient if self.solver.tangent else None)(y)

    def log_integral(self, factor: Factor) -> jax.Array:
        """The log marginal, from the factorisation at its y."""
        log_volume = (self.size * math.log(2 * math.pi) - factor.log_determinant()) / 2
        value = factor.log_peak() + log_volume
        # A pivot that underflows must not become a point that no chain can leave.
        return jnp.where(value < jnp.inf, value, -jnp.inf)

    def conditional(self, noise: jax.Array, y: Leaves) -> list[jax.Array]:
        """A draw of x, from standard normal noise shaped like the solver's `live`."""
        return self.unpack(self.solver.factorise(*y).draw(noise))

    def log_joint(self, x: Leaves, y: Leaves) -> jax.Array:
        return jnp.stack(self.terms(*x, *y)).sum()

    def unpack(self, flat: Any) -> list[jax.Array]:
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
