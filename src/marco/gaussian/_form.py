"""A traced log density as a weighted sum of products of affine rows, or the reason it is none."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from marco.gaussian._algebra import OBSTACLE, Algebra
from marco.gaussian._polynomial import Polynomial, collect, concatenate, numbers


class Form(NamedTuple):
    """log p(x, y) = constant - sum(weights * rows * rows[partner]) / 2.

    A square is its own partner. Squares are kept as they are, never multiplied out, since that
    would square the condition number and leave large terms to cancel.
    """

    rows: Polynomial  # affine in x
    weights: Polynomial  # free of x, with one entry for each row
    partner: np.ndarray
    constant: Polynomial


def quadratic_form(algebra: Algebra, terms: Mapping[str, Polynomial]) -> Form:
    """The sum of the terms, which are scalars, keyed by what to call them in an error."""
    for label, term in terms.items():
        _refuse_if_not_quadratic(algebra, label, term)
    total = concatenate(list(terms.values())).sum_into(np.zeros(len(terms), np.int64), 1)
    degree = np.array([run.degree for run in algebra.runs])[algebra.run_of(total.variable)]

    products = total.keep(degree == 2)
    variables, which = np.unique(products.variable, return_inverse=True)
    weights = algebra.atoms.single(
        collect(len(variables), which, 0, products.atom, -products.coefficient)
    )
    present = np.flatnonzero(weights.counts)
    weights, (left, right) = weights.take(present), algebra.factors(variables[present])
    sign = np.ones(left.size)
    if not left.equals(right):
        sign = ((left - right).counts == 0).astype(float) - ((left + right).counts == 0)
    squares, pairs = np.flatnonzero(sign), np.flatnonzero(sign == 0)
    square_weights = algebra.scale(weights, numbers(2 * sign)).take(squares)

    # A linear term is the product of a row with the number one.
    linear = total.keep(degree == 1)
    variables, which = np.unique(linear.variable, return_inverse=True)
    slopes = collect(len(variables), which, linear.variable, linear.atom, linear.coefficient)
    ones = numbers(np.ones(len(variables)))

    pair_weights = concatenate([weights.take(pairs), -ones])
    first = len(squares) + np.arange(pair_weights.size)
    return Form(
        concatenate([left.take(squares), left.take(pairs), slopes, right.take(pairs), ones]),
        concatenate([square_weights, pair_weights, pair_weights]),
        np.concatenate([np.arange(len(squares)), first + len(first), first]),
        total.keep(degree == 0),
    )


def listed(names: Iterable[str]) -> str:
    *rest, last = (repr(name) for name in sorted(names))
    return f"{', '.join(rest)} and {last}" if rest else last


def _refuse_if_not_quadratic(algebra: Algebra, label: str, term: Polynomial) -> None:
    for number in np.unique(algebra.run_of(term.variable)):
        run = algebra.runs[number]
        if run.degree == OBSTACLE:
            names = listed(run.names)
            place = run.operation.place if run.operation else ""
            raise ValueError(
                f"The model is not Gaussian in {names}: {label} "
                f"{run.reason.replace('{x}', 'it' if len(run.names) == 1 else 'them')}"
                f"{f' (at {place})' if place else ''}. Marginalise only variables in which the "
                "log density is exactly quadratic, and sample the others."
            )
    if not np.isfinite(term.coefficient).all():
        raise ValueError(
            f"The log density is not finite, whatever the parameters: {label} has a NaN or an "
            "infinite value in its data, a scale of zero, an index out of range or an observation "
            "outside its support. Drop such rows, or mask them."
        )
