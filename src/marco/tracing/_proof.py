"""A traced log density as a `Form`, or the reason that it is not quadratic in x."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marco.core._arguments import listed
from marco.core._refusal import Refusal, RefusalError, or_refusal
from marco.symbolic._form import DenseMap, Form
from marco.symbolic._graph import Node
from marco.symbolic._polynomial import Polynomial, collect, concatenate, numbers
from marco.tracing._algebra import OBSTACLE, Algebra
from marco.tracing._definitions import resolve
from marco.tracing._dense_maps import DenseMapInterpreter, has_dense_covariance
from marco.tracing._interpreter import Interpreter, arguments_of

_CURE = (
    "Marginalise only variables in which the log density is exactly quadratic, and sample the "
    "others."
)


def quadratic_form(trace: Any, parts: Mapping[str, int], labels: Sequence[str]) -> Form:
    """`trace` maps the parts of x and then y's leaves to scalar terms, which `labels` name."""
    return _form(*_run(trace, parts, labels, Interpreter()), parts)


def form_with_dense_maps(
    trace: Any, parts: Mapping[str, int], labels: Sequence[str]
) -> tuple[Form, list[DenseMap]] | None:
    """The rows are in x and in the maps' results. None if nothing of that kind can be proved."""
    if not has_dense_covariance(trace):
        return None

    def prove() -> Form | None:
        algebra, y, terms = _run(trace, parts, labels, interpreter)
        return None if algebra.definitions else _form(algebra, y, terms, parts)

    interpreter = DenseMapInterpreter()
    if not isinstance(form := or_refusal(prove), Form):
        return None
    return form, [one for one in interpreter.maps if np.isin(one.result, form.rows.variable).any()]


def _form(
    algebra: Algebra, y: list[Node], terms: dict[str, Polynomial], parts: Mapping[str, int]
) -> Form:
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
    linear, change = total.keep(degree == 1), None
    if algebra.definitions:
        sides = [linear, left] if left.equals(right) else [linear, left, right]
        rows, change = resolve(algebra, concatenate(sides), sum(parts.values()), y)
        linear, left = rows.take(np.arange(1)), rows.take(1 + np.arange(left.size))
        right = rows.take(np.arange(rows.size - left.size, rows.size))
    sign = np.ones(left.size)
    if not left.equals(right):
        sign = ((left - right).counts == 0).astype(float) - ((left + right).counts == 0)
    squares, pairs = np.flatnonzero(sign), np.flatnonzero(sign == 0)
    square_weights = algebra.scale(weights, numbers(2 * sign)).take(squares)

    # A linear term is the product of a row with the number one.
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
        parts,
        algebra.atoms,
        y,
        change,
    )


def not_quadratic(trace: Any, parts: Mapping[str, int], labels: Sequence[str]) -> list[str]:
    algebra, _, terms = _run(trace, parts, labels, Interpreter())
    return [label for label, term in terms.items() if (algebra.degree(term) == OBSTACLE).any()]


def _run(
    trace: Any, parts: Mapping[str, int], labels: Sequence[str], interpreter: Interpreter
) -> tuple[Algebra, list[Node], dict[str, Polynomial]]:
    y = arguments_of(trace)[len(parts) :]
    algebra = interpreter.values.algebra
    x = [algebra.declare(name, size) for name, size in parts.items()]
    results = map(interpreter.values.expand, interpreter.run(trace, [*x, *y]))
    return algebra, y, dict(zip(labels, results, strict=True))


def _refuse_if_not_quadratic(algebra: Algebra, label: str, term: Polynomial) -> None:
    for number in np.unique(algebra.run_of(term.variable)):
        run = algebra.runs[number]
        if run.degree == OBSTACLE:
            names = listed(run.names)
            place = run.operation.place if run.operation else ""
            reason = (
                f"The model is not Gaussian in {names}: {label} "
                f"{run.reason.replace('{x}', 'it' if len(run.names) == 1 else 'them')}"
                f"{f' (at {place})' if place else ''}."
            )
            raise RefusalError(Refusal("not Gaussian", label, reason, _CURE))
    if not np.isfinite(term.coefficient).all():
        raise ValueError(
            f"The log density is not finite, whatever the parameters: {label} has a NaN or an "
            "infinite value in its data, a scale of zero, an index out of range or an observation "
            "outside its support. Drop such rows, or mask them."
        )
