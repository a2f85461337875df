"""What the transport route asks of a likelihood. η has an entry for each row."""

from typing import Protocol

from jax import Array


class Likelihood(Protocol):
    """All the rows at one y. Only `log_prob` must be exact: the rest decides how well x mixes."""

    @property
    def constant(self) -> Array:
        """The part of the log-likelihood that is free of η."""

    def log_prob(self, eta: Array) -> tuple[Array, Array]:
        """Each row's value and gradient."""

    def working(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        """About each row's mean gradient and curvature over N(η, variance). No curvature is
        negative."""

    def guess(self) -> Array:
        """A finite η that fits each row."""

    def trusted_step(self, eta: Array, to: Array) -> Array:
        """As much of Newton's step from η as a quadratic can be trusted for."""
