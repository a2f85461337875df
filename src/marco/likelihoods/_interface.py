"""What the transport route asks of a density: Gaussian terms, and rows that see x through η."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

Leaves = Sequence[Any]


class Remainder(NamedTuple):
    """The rows' log density less that of their pseudo-data."""

    values: Array  # each row's
    gradient: Array  # by η
    separable: Any = True  # whether each value depends on that row's own predictors alone here


class Step(NamedTuple):
    """Of Newton's method, as far as a quadratic can be trusted."""

    eta: Array
    variance: Array
    change: Array  # how far from converged it is: 1 is far, and 0.001 as near as is of use


class Approximation(Protocol):
    """Gaussian pseudo-data that match about the rows' mean gradient and curvature over some
    N(η, variance). Only the remainder must be exact: the rest decides how well the chain mixes."""

    @property
    def leaves(self) -> Leaves:
        """The pseudo-data, as `Rowwise.with_pseudo_data` takes them."""

    def remainder(self, eta: Array) -> Remainder: ...

    def step(self, to: Array, remainder: Array, deviation: Array) -> Step:
        """Toward an η with that remainder. The variance may follow a random `deviation` of η,
        unless that is NaN."""


class Likelihood(Protocol):
    """All the rows at one y."""

    @property
    def constant(self) -> Array:
        """The part of their log density that is in no row."""

    def guess(self) -> Array:
        """A finite η to start from."""

    def approximate(self, eta: Array, variance: Array) -> Approximation: ...


class Rowwise(Protocol):
    """Its functions take lists of float64 leaves. η is one flat vector, and affine in x."""

    x_shapes: dict[str, tuple[int, ...]]
    linked: list[str]  # the terms that are not Gaussian
    rows: int
    eta_size: int
    log_concave: bool  # then Newton's method needs no variance, and x has one mode
    work: float  # of one approximation, in gradients of the density
    summands: int  # that it computes by the user's own functions

    @property
    def sizes(self) -> Mapping[str, int]: ...

    def with_pseudo_data(self) -> tuple[Any, list[str]]:
        """The trace of the Gaussian terms and the pseudo-data, from x, y and the pseudo-data's
        leaves; and its labels. That it is quadratic in x is the proof that η is affine in x."""

    def zero_data(self, weight: float) -> list[np.ndarray]:
        """Pseudo-data that pull every η to zero, with this weight."""

    def eta(self, x: Leaves, y: Leaves) -> Array: ...

    def likelihood(self, y: Leaves) -> Likelihood: ...

    def log_joint(self, x: Leaves, y: Leaves) -> Array: ...

    def check_agreement(self, x: Leaves, y: Leaves) -> None:
        """Raise if the rows differ from the user's own computation at this point."""
