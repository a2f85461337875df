"""The `Likelihood` of rows that each have one of the log-concave kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marco.likelihoods._kernels import Kernel


class RowBlock(NamedTuple):
    kernel: Kernel
    span: slice  # of all the rows


class KernelLikelihood(NamedTuple):
    blocks: list[RowBlock]
    a: Array
    b: Array
    constant: Array

    def log_prob(self, eta: Array) -> tuple[Array, Array]:
        return self._each(lambda kernel, *row: kernel.terms(*row)[:2], eta, self.a, self.b)

    def working(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        rows = eta, variance, self.a, self.b
        return self._each(lambda kernel, *row: kernel.expected(*row)[1:], *rows)

    def guess(self) -> Array:
        return self._each(lambda kernel, a, b: kernel.guess(a, b), self.a, self.b)

    def trusted_step(self, eta: Array, to: Array) -> Array:
        return self._each(lambda kernel, at, to: jnp.clip(to - at, *kernel.limits(at)), eta, to)

    def _each(self, function: Callable[..., Any], *rows: Array) -> Any:
        """`function(kernel, *rows)` for each block, with the results joined."""
        found = [function(kernel, *(row[span] for row in rows)) for kernel, span in self.blocks]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)
