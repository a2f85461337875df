"""A log density as a weighted sum of products of affine rows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from marco.symbolic._atoms import Atoms
from marco.symbolic._graph import Node
from marco.symbolic._polynomial import Polynomial


class Change(NamedTuple):
    """The way back to x from the variables, as many as its elements, that the rows are in."""

    x: Polynomial  # affine in those variables
    log_jacobian: Polynomial  # free of them


class Form(NamedTuple):
    """log p(x, y) = constant - sum(weights * rows * rows[partner]) / 2.

    A square is its own partner. Squares are kept as they are, never multiplied out, since that
    would square the condition number and leave large terms to cancel.
    """

    rows: Polynomial  # affine in x
    weights: Polynomial  # free of x, with one entry for each row
    partner: np.ndarray
    constant: Polynomial
    parts: Mapping[str, int]  # the sizes of x's named parts
    atoms: Atoms
    y: list[Node]  # the arguments that the atoms depend on
    change: Change | None = None  # if the rows are not in terms of x itself


class DenseMap(NamedTuple):
    """Variables that stand for a square matrix, or its inverse, times an affine vector."""

    factor: Node
    covariance: Node  # factor factorᵀ, in its lower triangle
    inverts: bool
    argument: Polynomial
    result: np.ndarray  # the variables
