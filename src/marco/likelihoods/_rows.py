"""The `Likelihood` of rows that each have one of the log-concave kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marco.likelihoods._interface import Remainder, Step
from marco.likelihoods._kernels import Kernel

_FARTHEST = 1000.0  # a pseudo-datum further from its η would leave large terms to cancel


class RowBlock(NamedTuple):
    kernel: Kernel
    span: slice  # of all the rows


class KernelLikelihood(NamedTuple):
    blocks: list[RowBlock]
    a: Array
    b: Array
    constant: Array

    def log_prob(self, eta: Array) -> tuple[Array, Array]:
        """Each row's value and gradient."""
        return self.each(lambda kernel, *row: kernel.terms(*row)[:2], eta, self.a, self.b)

    def guess(self) -> Array:
        return self.each(lambda kernel, a, b: kernel.guess(a, b), self.a, self.b)

    def approximate(self, eta: Array, variance: Array) -> "KernelApproximation":
        rows = eta, variance, self.a, self.b
        gradient, curvature = self.each(lambda kernel, *row: kernel.expected(*row)[1:], *rows)
        weight = jnp.maximum(jnp.maximum(curvature, jnp.abs(gradient) / _FARTHEST), 1e-200)
        return KernelApproximation(self, eta, variance, (weight, eta + gradient / weight))

    def each(self, function: Callable[..., Any], *rows: Array) -> Any:
        """`function(kernel, *rows)` for each block, with the results joined."""
        found = [function(kernel, *(row[span] for row in rows)) for kernel, span in self.blocks]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)


class KernelApproximation(NamedTuple):
    likelihood: KernelLikelihood
    eta: Array
    variance: Array
    leaves: tuple[Array, Array]  # w and t, for −w (η − t)² / 2

    def remainder(self, eta: Array) -> Remainder:
        (value, gradient), (weight, datum) = self.likelihood.log_prob(eta), self.leaves
        return Remainder(value + weight * (eta - datum) ** 2 / 2, gradient + weight * (eta - datum))

    def step(self, to: Array, remainder: Array, deviation: Array) -> Step:
        def trusted(kernel: Kernel, at: Array, to: Array) -> Array:
            return jnp.clip(to - at, *kernel.limits(at))

        step = self.likelihood.each(trusted, self.eta, to)
        change = jnp.where(jnp.isfinite(step), jnp.abs(step), jnp.inf).max()
        return Step(self.eta + step, self.variance, change)
