"""Products of polynomials, and linear maps of them, with the degree in x tracked exactly."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from marco.symbolic._atoms import Atoms
from marco.symbolic._graph import Node
from marco.symbolic._polynomial import (
    Polynomial,
    TooLargeError,
    check_size,
    classes,
    collect,
    concatenate,
    numbers,
    ranks,
    spans,
    zeros,
)

OBSTACLE = 3  # the degree given to everything that is not quadratic
# Sums of more atoms than this become one atom, or a recurrence would double them at each step.
_MOST_ATOMS = 16
LONG = 128  # a sum or a recurrence with more terms is not written out wherever it is used
# A longer one is refused if its state is not affine in x, as writing it out would take minutes.
LONGEST_QUADRATIC = 2000
MOST_STATES = 6_000_000  # over all the steps of a `scan`
QUADRATIC_STATE = "carries a term of degree two in {x} along a long `scan` or `cumsum`"
_MOST_SUMS = 256  # more long sums than this in one array are a dense matrix's rows


def dense_recurrence() -> TooLargeError:
    return TooLargeError(
        "The model is too large: a long `scan` or `cumsum` would have to be written out densely.",
        f"It stays sparse if it has at most {MOST_STATES:,} states in all, which are real, free of "
        "missing values, and each have an innovation of their own, as a moving average's do not. "
        "Sample the states themselves, give each its own noise, or shorten the series.",
    )


class Variables(NamedTuple):
    """A run of variables that came into being together."""

    start: int
    degree: int
    names: frozenset[str]  # the parts of x that they depend on
    factors: tuple[Polynomial, Polynomial] | None = None
    reason: str = ""
    operation: Any = None


class Definition(NamedTuple):
    """Variables that stand for affine values, which may hold the earlier ones among them."""

    variables: np.ndarray
    values: Polynomial
    steps: int  # of the recurrence, or 0 for sums


class Algebra:
    """The variables and atoms of one derivation."""

    def __init__(self) -> None:
        self.atoms = Atoms()
        self.runs = [Variables(0, 0, frozenset())]
        self.operation: Any = None  # the one at hand, to blame for an obstacle
        self.definitions: list[Definition] = []
        self.count = 1  # of variables

    def declare(self, name: str, size: int) -> Polynomial:
        """A part of x. All of them come first, so that x[i] is variable i + 1."""
        return self._new(np.ones(size, bool), Variables(0, 1, frozenset({name})))

    def undefined(self, size: int, causes: Sequence[Polynomial]) -> Polynomial:
        """Variables that `define` will give values, which depend on x as `causes` do."""
        return self._new(np.ones(size, bool), Variables(0, 1, _names(self._runs_in(causes))))

    def define(self, new: Polynomial, values: Polynomial, steps: int) -> None:
        self.definitions.append(Definition(new.variable, values, steps))

    def definable(self, poly: Polynomial) -> np.ndarray:
        """Which elements are real and affine. Missing data must stay visible, too."""
        is_real = not np.iscomplexobj(poly.coefficient)
        return (self.degree(poly) <= 1) & ~poly.any(~np.isfinite(poly.coefficient)) & is_real

    def name_long_sums(self, poly: Polynomial) -> Polynomial:
        """The same values, with a variable for each of a few long sums, such as `b.mean()`."""
        long = np.bincount(poly.element[poly.variable > 0], minlength=poly.size) > LONG
        if not 0 < long.sum() <= _MOST_SUMS or not (long := long & self.definable(poly)).any():
            return poly
        sums = poly.take(np.flatnonzero(long))
        new = self.undefined(sums.size, [sums])
        self.define(new, sums, 0)
        return poly.only(~long) + new.sum_into(np.flatnonzero(long), poly.size)

    def run_of(self, variables: np.ndarray) -> np.ndarray:
        return np.searchsorted([run.start for run in self.runs], variables, side="right") - 1

    def degree(self, poly: Polynomial) -> np.ndarray:
        of_entries = np.array([run.degree for run in self.runs])[self.run_of(poly.variable)]
        degree = np.zeros(poly.size, np.int64)
        np.maximum.at(degree, poly.element, of_entries)
        return degree

    def obstacle(self, where: np.ndarray, reason: str, *causes: Polynomial) -> Polynomial:
        """Mark elements as not quadratic. That does no harm unless they reach the density."""
        runs = self._runs_in(causes)
        fresh = Variables(0, OBSTACLE, _names(runs), None, reason, self.operation)
        return self._new(where, next((run for run in runs if run.degree == OBSTACLE), fresh))

    def scale(self, poly: Polynomial, factor: Polynomial) -> Polynomial:
        """The elementwise product with something free of x."""
        if np.iscomplexobj(factor.coefficient):
            imag = self.scale(poly, factor.map(np.imag)).map(lambda c: 1j * c)
            return self.scale(poly, factor.map(np.real)) + imag
        factor = self.atoms.single(factor.only(poly.counts > 0))
        poly = poly.only(factor.counts > 0)
        entry = factor.starts[poly.element]
        atom = self.atoms.multiply(poly.atom, factor.atom[entry])
        coefficient = poly.coefficient * factor.coefficient[entry]
        return collect(poly.size, poly.element, poly.variable, atom, coefficient)

    def multiply(self, left: Polynomial, right: Polynomial) -> Polynomial:
        """The elementwise product. Factors free of x stay outside it, as weights."""
        if not left.has_x and (right.has_x or len(right.atom) > len(left.atom)):
            left, right = right, left
        if not right.has_x:
            product = self.scale(left, right)
            if left.has_x:
                base, factor = left.factored or (left, None)
                product.factored = (base, right if factor is None else self.scale(factor, right))
            return product
        (a, a_factor), (b, b_factor) = (side.factored or (side, None) for side in (left, right))
        product = a.squared() if a.squared and a is b else self._product(a, b)
        for factor in (a_factor, b_factor):
            product = product if factor is None else self.scale(product, factor)
        is_real = not np.iscomplexobj(left.coefficient)
        product.nonnegative = is_real and left.equals(right)
        return product

    def select(self, which: Polynomial, case: int, poly: Polynomial) -> Polynomial:
        """Zero but where `which`, which depends on y, equals `case`. Even a NaN is zeroed."""
        self.atoms.branched = True
        first, choice = which.distinct()
        # A constant can stay outside the selection only if zero times it is zero.
        finite = np.isfinite(poly.coefficient)
        inside = np.where(finite, 1.0, np.real(poly.coefficient))
        kind = np.unique(inside, return_inverse=True)[1]
        head, inverse = classes(choice[poly.element], poly.atom, kind)
        if not len(head):
            return poly
        inside = inside[head]
        selector = self.atoms.node(which.take(first[choice[poly.element[head]]]), head.shape)
        gated = Node(
            lambda chosen, values: jnp.where(chosen == case, values * inside, 0.0),
            [selector, self.atoms.take(poly.atom[head])],
            head.shape,
            np.float64,
        )
        values = self.atoms.opaque(gated).take(inverse)
        outside = np.where(finite, poly.coefficient, 1.0)[values.element] * values.coefficient
        element, variable = poly.element[values.element], poly.variable[values.element]
        return collect(poly.size, element, variable, values.atom, outside)

    def shorten(self, poly: Polynomial, wholly: bool = False) -> Polynomial:
        """The same values, with long sums of atoms, or all, before one variable made one atom."""
        most = 1 if wholly else _MOST_ATOMS
        if poly.counts.max(initial=0) <= most or np.iscomplexobj(poly.coefficient):
            return poly
        first, term = classes(poly.element, poly.variable)
        long = (np.bincount(term)[term] > most) & (poly.variable > 0)
        if not long.any():
            return poly
        sums = collect(len(first), term[long], 0, poly.atom[long], poly.coefficient[long])
        merged = self.atoms.single(sums)
        at = first[merged.element]
        columns = poly.element[at], poly.variable[at], merged.atom, merged.coefficient
        return poly.keep(~long) + collect(poly.size, *columns)

    def linear(
        self,
        function: Callable[..., Any],
        poly: Polynomial,
        others: Sequence[Node],
        labels: tuple[np.ndarray, np.ndarray],
        dtypes: tuple[Any, Any],
    ) -> Polynomial:
        """`function(flat array, *others)`, which is linear in the array, applied to a polynomial.

        Args:
            function: Run on the coefficients of one variable at a time.
            poly: The array.
            others: Operands free of x.
            labels: Of the input's and the output's elements. An output depends only on inputs
                with its own label, so variables under different labels share a run of the function.
            dtypes: Of the input and the output.
        """
        label_in, label_out = labels[0].ravel()[poly.element], labels[1].ravel()
        if not len(label_in):
            return zeros(len(label_out))
        first, term = classes(label_in, poly.variable)
        by_atom = classes(label_in, poly.variable, poly.atom)
        # A constant map of a few atoms' coefficients is computed now, and not at every y.
        once = all(node.known for node in others) and len(by_atom[0]) <= 4 * len(first) + 64
        first, term = by_atom if once else (first, term)
        slot = ranks(label_in[first])
        slots = int(slot.max()) + 1
        check_size(slots * max(poly.size, len(label_out)))
        stacked = collect(
            slots * poly.size,
            slot[term] * poly.size + poly.element,
            0,
            0 if once else poly.atom,
            poly.coefficient,
        )
        mapped = Node(
            jax.jit(jax.vmap(function, (0, *[None] * len(others)))),
            [self.atoms.node(stacked, (slots, poly.size), dtypes[0]), *others],
            (slots, len(label_out)),
            dtypes[1],
        )
        per_label = np.bincount(label_in[first], minlength=int(label_out.max(initial=0)) + 1)
        element, term = spans((np.cumsum(per_label) - per_label)[label_out], per_label[label_out])
        values = self.atoms.opaque(mapped).take(slot[term] * len(label_out) + element)
        element, source = element[values.element], first[term[values.element]]
        atom = poly.atom[source] if once else values.atom
        return collect(len(label_out), element, poly.variable[source], atom, values.coefficient)

    def factors(self, variables: np.ndarray) -> tuple[Polynomial, Polynomial]:
        """The two affine factors of each of these products, which are given in ascending order."""
        run = self.run_of(variables)
        sides: tuple[list[Polynomial], list[Polynomial]] = ([], [])
        for number in np.unique(run):
            chosen = variables[run == number] - self.runs[number].start
            for side, factor in zip(sides, self.runs[number].factors or (), strict=True):
                side.append(factor.take(chosen))
        return concatenate(sides[0]), concatenate(sides[1])

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if np.iscomplexobj(left.coefficient) or np.iscomplexobj(right.coefficient):
            a, b, c, d = (side.map(part) for side in (left, right) for part in (np.real, np.imag))
            imag = self._product(a, d) + self._product(b, c)
            return self._product(a, c) - self._product(b, d) + imag.map(lambda v: 1j * v)
        left_degree, right_degree = self.degree(left), self.degree(right)
        product = self.scale(left, right.only(right_degree == 0))
        product += self.scale(right.only(right_degree > 0), left.only(left_degree == 0))
        both = (left_degree == 1) & (right_degree == 1)
        if both.any():
            factors = left.take(np.flatnonzero(both)), right.take(np.flatnonzero(both))
            new = self._new(both, Variables(0, 2, _names(self._runs_in(factors)), factors))
            # Missing data must stay visible to `isnan` and to the final check.
            broken = [side.any(~np.isfinite(side.coefficient)) for side in factors]
            new.coefficient = np.where(broken[0] | broken[1], math.nan, 1.0)
            product += new
        higher = (left_degree > 0) & (right_degree > 0) & ~both
        if higher.any():
            reason = "has a power or product of degree above two in {x}"
            product += self.obstacle(higher, reason, left.only(higher), right.only(higher))
        return product

    def _new(self, where: np.ndarray, run: Variables) -> Polynomial:
        new = numbers(where)
        if len(new.element):
            self.runs.append(run._replace(start=self.count))
            new.variable = self.count + np.arange(len(new.element))
            self.count += len(new.element)
        return new

    def _runs_in(self, polys: Sequence[Polynomial]) -> list[Variables]:
        variables = np.concatenate([poly.variable for poly in polys])
        return [self.runs[i] for i in np.flatnonzero(np.bincount(self.run_of(variables)))]


def _names(runs: Sequence[Variables]) -> frozenset[str]:
    return frozenset().union(*(run.names for run in runs))
