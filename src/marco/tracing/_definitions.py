"""Removes the variables that stand for running totals, states and long sums.

Writing each out in terms of x could make the problem dense. So where it can, a defined variable
stays, and takes the place of an element of x that its definition determines: the level of a random
walk replaces its innovation. That is a triangular change of variables, with a known Jacobian.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from marco.runtime.compiling._programs import jit
from marco.runtime.compiling._xla import QUICKER_CODEGEN, UNOPTIMISED, supported
from marco.symbolic._form import Change
from marco.symbolic._graph import Node, program
from marco.symbolic._polynomial import (
    Polynomial,
    TooLargeError,
    check_widths,
    classes,
    collect,
    concatenate,
    numbers,
    variables,
    zeros,
)
from marco.tracing._algebra import LONG, Algebra, dense_recurrence

_FEW_COPIES, _FEW_ENTRIES = 8, 50_000  # a sum is written out if that makes no more than either
_ROUNDS = 64  # of which each must settle its share of the definitions
_MOST_SHARERS = 16  # states that one innovation drives
_TINY = 1e-4  # beside the usual pivot


class _Defined(NamedTuple):
    variables: np.ndarray
    values: Polynomial
    is_sum: np.ndarray

    def only(self, chosen: np.ndarray) -> "_Defined":
        values = self.values.take(np.flatnonzero(chosen))
        return _Defined(self.variables[chosen], values, self.is_sum[chosen])


class _Solved(NamedTuple):
    """Definitions, each solved for a variable that no later one holds."""

    owners: np.ndarray
    variables: np.ndarray
    values: Polynomial
    slopes: Polynomial


def resolve(
    algebra: Algebra, rows: Polynomial, size: int, y: list[Node]
) -> tuple[Polynomial, Change | None]:
    """The rows in `size` variables again, and the way from those to x unless they are x."""
    if rows.variable.max(initial=0) <= size:
        return rows, None
    made = algebra.definitions
    defined = _Defined(
        np.concatenate([one.variables for one in made]),
        concatenate([one.values for one in made]),
        np.concatenate([np.full(one.values.size, one.steps == 0) for one in made]),
    )
    short = [variable for one in made if 0 < one.steps <= LONG for variable in one.variables]
    links = _links(rows, defined, algebra.count)
    defined = defined.only(np.isin(defined.variables, _reached(links, 0)))
    rows, defined = _write_out(algebra, rows, defined, _is_copy(defined.values))

    uses = np.bincount(np.append(rows.variable, defined.values.variable), minlength=algebra.count)
    copies = uses[defined.variables]
    is_cheap = (copies <= _FEW_COPIES) | (copies * defined.values.counts <= _FEW_ENTRIES)
    stuck = np.where(defined.is_sum, is_cheap, np.isin(defined.variables, short))
    eligible = np.arange(algebra.count) > 0  # to be solved for
    while True:
        rows, defined = _write_out(algebra, rows, defined, stuck)
        rounds, stuck = _solve(algebra, defined, uses, eligible, size)
        if not stuck.any():
            if not len(vanishing := _vanishing(algebra, rounds, size, y)):
                return _change(algebra, rows, rounds, size)
            eligible[vanishing] = False
            continue
        # The last steps of what is stuck go with it, or they would divide by its long products.
        for solved in rounds:
            stuck |= np.isin(defined.variables, solved.owners[solved.owners == solved.variables])


def _links(rows: Polynomial, defined: _Defined, count: int) -> sparse.csr_array:
    """From each variable to those in its value. Variable 0 stands for the rows."""
    owners = np.append(np.zeros_like(rows.variable), defined.variables[defined.values.element])
    held = np.append(rows.variable, defined.values.variable)
    return sparse.csr_array((np.ones(len(held)), (owners, held)), shape=(count, count))


def _reached(links: sparse.csr_array, variable: int) -> np.ndarray:
    return csgraph.breadth_first_order(links, variable, return_predecessors=False)


def _vanishing(algebra: Algebra, rounds: list[_Solved], size: int, y: list[Node]) -> np.ndarray:
    """The innovations that were solved for, although their scale is zero at each y tried.

    That is so after a tied time stamp. Leaving them alone is exact whatever their scale is.
    """
    slopes = concatenate([solved.slopes for solved in rounds])
    if len(np.unique(slopes.atom[slopes.atom > 0])) < 2:  # then no step is unlike the others
        return np.zeros(0, int)
    options, rng = supported(UNOPTIMISED | QUICKER_CODEGEN), np.random.default_rng(0)
    at = jit(program(y, algebra.atoms.node(slopes, (slopes.size,))), options)
    point = [rng.uniform(-1, 1, leaf.shape) for leaf in y]
    scale = np.fmax(*(np.abs(np.asarray(at(*(s * leaf for leaf in point)))) for s in (1, -1)))
    variable = np.concatenate([solved.variables for solved in rounds])
    scale, variable = scale[variable <= size], variable[variable <= size]
    if not (scale > 0).any():
        return np.zeros(0, int)
    # A near tie is rounded to zero at other y. A long run of small scales must stay sparse.
    tiny = scale < _TINY * np.median(scale[scale > 0])
    return variable[tiny if tiny.sum() <= LONG else scale == 0]


def _is_copy(values: Polynomial) -> np.ndarray:
    return (values.counts <= 1) & ~values.any((values.atom > 0) | (values.coefficient != 1))


def _write_out(
    algebra: Algebra, rows: Polynomial, defined: _Defined, chosen: np.ndarray
) -> tuple[Polynomial, _Defined]:
    """Replace the chosen variables by their values. Each pass doubles the steps taken back."""
    if not chosen.any():
        return rows, defined
    (gone, values, _), kept = defined.only(chosen), defined.only(~chosen)
    links = _links(zeros(0), defined.only(chosen), algebra.count)
    stays = ~np.isin(np.arange(algebra.count), np.append(0, gone))
    try:
        check_widths(len(gone), lambda i: (held := _reached(links, gone[i]))[stays[held]])
        while np.isin(values.variable, gone).any():
            values = _substitute(algebra, values, gone, values)
    except TooLargeError:
        if defined.is_sum[chosen].all():
            raise
        raise dense_recurrence() from None
    kept = kept._replace(values=_substitute(algebra, kept.values, gone, values))
    return _substitute(algebra, rows, gone, values), kept


def _substitute(
    algebra: Algebra, poly: Polynomial, replaced: np.ndarray, values: Polynomial
) -> Polynomial:
    slots = np.full(algebra.count, -1)
    slots[replaced] = np.arange(len(replaced))
    hit = slots[poly.variable] >= 0
    if not hit.any():
        return poly
    old = poly.keep(hit)
    new = values.take(slots[old.variable])
    atom = algebra.atoms.multiply(new.atom, old.atom[new.element])
    coefficient = new.coefficient * old.coefficient[new.element]
    new = collect(poly.size, old.element[new.element], new.variable, atom, coefficient)
    # In a large array, sums of even a few atoms would multiply at the next pass.
    new = algebra.shorten(poly.keep(~hit) + new, wholly=len(new.atom) > _FEW_ENTRIES)
    return _merge_constants(algebra, new)


def _merge_constants(algebra: Algebra, poly: Polynomial) -> Polynomial:
    """A drift that depends on y would otherwise gain an atom at every step."""
    constants = poly.keep(poly.variable == 0)
    if constants.counts.max(initial=0) <= _MOST_SHARERS:
        return poly
    return poly.keep(poly.variable > 0) + algebra.atoms.single(constants)


def _solve(
    algebra: Algebra, defined: _Defined, uses: np.ndarray, eligible: np.ndarray, size: int
) -> tuple[list[_Solved], np.ndarray]:
    """Gaussian elimination, a round at a time. Also which definitions it could not settle."""
    zero = defined.values - variables(defined.variables)
    left, rounds = np.ones(zero.size, bool), []
    for _ in range(_ROUNDS):
        before = int(left.sum())
        if not before:
            break
        equation, variable = _pivots(zero, defined, uses, eligible)
        if len(equation):
            slopes, rest = _split(algebra, zero.take(equation), variable)
            values = -algebra.scale(rest, _reciprocal(algebra, slopes))
            rounds.append(_Solved(defined.variables[equation], variable, values, slopes))
            left[equation] = False
            zero = zero.only(left)
        if len(equation) * _ROUNDS < before:
            separated = _separate(algebra, zero, eligible, size)
            if separated is None:
                break
            zero = separated
    return rounds, left


def _pivots(
    zero: Polynomial, defined: _Defined, uses: np.ndarray, eligible: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The equations that hold a variable which no other does, and the best such variable."""
    first, _ = classes(zero.element, zero.variable)
    alone = np.bincount(zero.variable[first])[zero.variable[first]] == 1
    first = first[alone & eligible[zero.variable[first]]]
    equation, variable, atom = zero.element[first], zero.variable[first], zero.atom[first]
    magnitude, largest = np.abs(zero.coefficient[first]), np.zeros(zero.size)
    own = variable == defined.variables[equation]
    np.maximum.at(largest, equation[~own], magnitude[~own])
    # A scale that many steps share is safer to divide by than a coefficient that may be zero.
    sharers = np.where(atom == 0, len(atom), np.bincount(atom)[atom])
    is_small = magnitude < 0.01 * largest[equation]
    order = np.lexsort((uses[variable], -sharers, is_small, ~own, equation))
    order = order[~(own & defined.is_sum[equation])[order]]
    best = order[np.unique(equation[order], return_index=True)[1]]
    return equation[best], variable[best]


def _separate(
    algebra: Algebra, zero: Polynomial, eligible: np.ndarray, size: int
) -> Polynomial | None:
    """Where equations start with the same element of x, leave it to the first of them."""
    first, _ = classes(zero.element, zero.variable)
    equation, variable = zero.element[first], zero.variable[first]
    sharers = np.bincount(variable)[variable]
    shared = eligible[variable] & (variable <= size) & (sharers > 1) & (sharers <= _MOST_SHARERS)
    equation, start = np.unique(equation[shared], return_index=True)
    variable = variable[shared][start]
    head, alike = classes(variable)
    later = np.flatnonzero(head[alike] != np.arange(len(equation)))
    if not len(later):
        return None
    slopes, rest = _split(algebra, zero.take(equation), variable)
    mine, theirs = slopes.take(later), slopes.take(head[alike[later]])
    same = mine.atom == theirs.atom  # then the ratio is a constant, and terms can cancel
    mine.atom, theirs.atom = np.where(same, 0, mine.atom), np.where(same, 0, theirs.atom)
    ratio = algebra.scale(mine, _reciprocal(algebra, theirs))
    new = rest.take(later) - algebra.scale(rest.take(head[alike[later]]), ratio)
    changed = np.isin(np.arange(zero.size), equation[later])
    return zero.only(~changed) + new.sum_into(equation[later], zero.size)


def _split(
    algebra: Algebra, poly: Polynomial, variable: np.ndarray
) -> tuple[Polynomial, Polynomial]:
    """Each element's slope in its variable, as one entry, and the rest of it."""
    own = poly.variable == variable[poly.element]
    slopes = collect(poly.size, poly.element[own], 0, poly.atom[own], poly.coefficient[own])
    return algebra.atoms.single(slopes), poly.keep(~own)


def _reciprocal(algebra: Algebra, poly: Polynomial) -> Polynomial:
    atom = poly.atom.copy()
    if atom.any():
        atom[atom > 0] = algebra.atoms.apply(lambda value: 1 / value, atom[atom > 0])
    return collect(poly.size, poly.element, 0, atom, 1 / poly.coefficient)


def _change(
    algebra: Algebra, rows: Polynomial, rounds: list[_Solved], size: int
) -> tuple[Polynomial, Change | None]:
    x = variables(np.arange(1, size + 1))
    for solved in rounds:
        rows, x = (_substitute(algebra, p, solved.variables, solved.values) for p in (rows, x))
    if not any((solved.variables <= size).any() for solved in rounds):
        return rows, None
    owners = np.concatenate([solved.owners for solved in rounds])
    gone = np.concatenate([solved.variables for solved in rounds])
    stays, vacated = ~np.isin(owners, gone), gone <= size
    number = np.arange(algebra.count)
    number[owners[stays & vacated]] = gone[stays & vacated]
    number[owners[stays & ~vacated]] = gone[vacated & ~stays]
    rows, x = (
        collect(p.size, p.element, number[p.variable], p.atom, p.coefficient) for p in (rows, x)
    )

    slopes = concatenate([solved.slopes for solved in rounds])
    log_slope = numbers(np.log(np.abs(slopes.coefficient)).sum(keepdims=True))
    if slopes.atom.any():
        logs = algebra.atoms.apply(lambda v: jnp.log(jnp.abs(v)), slopes.atom[slopes.atom > 0])
        log_slope += collect(1, 0, 0, logs, 1.0)
    return rows, Change(x, -log_slope)
