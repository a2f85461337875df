"""Flat arrays whose elements are sparse sums of  constant * atom * variable.

An atom is one number that depends on y alone. A variable is an element of x, a product of two
expressions that are affine in x, or an obstacle: something that is not quadratic in x. Atom 0 and
variable 0 are both the number one. An entry that is absent is zero for every x and y.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from marco.core._keys import GOLDEN, mixed
from marco.core._refusal import Refusal, RefusalError

MAX_ENTRIES = 30_000_000
MAX_DENSE = 2000  # elements of x in the border, or in one group
MOST_LONG_ROWS = 128  # rows of any width, which the sparse solver takes as a low-rank correction
_SAMPLE = 32
_CURE = "Marginalise fewer variables, or derive the marginal yourself and pass it to `marco.Model`."


class TooLargeError(RefusalError):
    """The derivation would need more memory than it is allowed."""

    def __init__(self, reason: str, cure: str = _CURE) -> None:
        super().__init__(Refusal("too large", "", reason, cure))


def check_size(entries: float) -> None:
    if entries > MAX_ENTRIES:
        raise TooLargeError(
            f"The model is too large: it needs a dense array of {entries:,.0f} coefficients, and "
            f"the limit is {MAX_ENTRIES:,}.",
            "Marginalise fewer variables, index group effects as `effect[group]`, or derive the "
            "marginal yourself and pass it to `marco.Model`.",
        )


def check_widths(count: int, variables_of: Callable[[int], np.ndarray]) -> None:
    """Refuse `count` sums before they are made, if a sample shows that they are a dense block.

    `variables_of` gives the distinct variables in one of them.
    """
    if count <= MOST_LONG_ROWS:
        return
    # The first and the last are the likeliest to be exceptions, such as a constraint.
    sample = map(variables_of, np.linspace(0, count - 1, _SAMPLE + 2).astype(int)[1:-1])
    widths, held = zip(*((len(one), one[: 4 * MAX_DENSE].copy()) for one in sample), strict=True)
    if count * (sum(width > MAX_DENSE / 4 for width in widths) - 1) / _SAMPLE > MOST_LONG_ROWS:
        every = np.unique(np.concatenate(held))
        holds = np.array([np.isin(every, one) for one in held])
        tied = [holds[column].any(axis=0).sum() for column in holds.T[:: len(every) // _SAMPLE]]
        if np.median(tied) > MAX_DENSE:
            raise TooLargeError(
                f"The model is too large: {count:,} sums of up to {max(widths):,} effects "
                f"tie them together densely, and a dense block may have at most {MAX_DENSE:,}."
            )
    check_size(count * np.median(widths))


@dataclass(eq=False)
class Polynomial:
    """Entries are sorted by element, variable and atom; none is repeated or zero."""

    size: int
    element: np.ndarray
    variable: np.ndarray
    atom: np.ndarray
    coefficient: np.ndarray
    # Shortcuts to facts that the entries do not show.
    factored: tuple["Polynomial", "Polynomial"] | None = None  # (base, factor free of x)
    squared: Callable[[], "Polynomial"] | None = None  # of an absolute value or a norm
    nonnegative: bool = False

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.element, minlength=self.size)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @property
    def has_x(self) -> bool:
        return bool(self.variable.any())

    def any(self, chosen: np.ndarray) -> np.ndarray:
        """For each element, whether it has one of the chosen entries."""
        return np.bincount(self.element[chosen], minlength=self.size) > 0

    def variables_in(self, chosen: np.ndarray) -> np.ndarray:
        """The distinct variables that the chosen elements hold."""
        return np.unique(self.variable[chosen[self.element] & (self.variable > 0)])

    def keep(self, chosen: np.ndarray) -> "Polynomial":
        """Only the chosen entries."""
        index = _or_all(chosen)
        element, variable, atom, coefficient = (column[index] for column in self._columns)
        return Polynomial(self.size, element, variable, atom, coefficient)

    def only(self, chosen: np.ndarray) -> "Polynomial":
        """Zero but for the chosen elements."""
        return self.keep(chosen[self.element])

    def take(self, index: np.ndarray) -> "Polynomial":
        """Element i is element `index[i]`, or zero where that is negative."""
        index = index.ravel()
        if len(index) == self.size and np.array_equal(index, np.arange(self.size)):
            return self
        if not self.size:
            return zeros(len(index))
        counts = np.where(index < 0, 0, self.counts[index])
        if counts.sum() > max(MAX_DENSE**2, 2 * len(self.element)):
            # So many copies of a sum could only end in a refusal.
            width = len(self.variables_in(np.arange(self.size) == index[counts.argmax()]))
            if width > MAX_DENSE:
                raise TooLargeError(
                    f"The model is too large: one sum ties {width:,} effects together, and "
                    f"a dense block may have at most {MAX_DENSE:,}.",
                    "Use that sum in fewer places.",
                )
        element, source = spans(self.starts[index], counts)
        return Polynomial(len(index), element, *(column[source] for column in self._columns[1:]))

    def sum_into(self, destination: np.ndarray, size: int) -> "Polynomial":
        """Add element i to element `destination[i]` of zeros, or drop it where that is negative."""
        element = destination.ravel()[self.element]
        kept = np.where(element < 0, 0, self.coefficient)
        return collect(size, element, self.variable, self.atom, kept)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Polynomial":
        """Apply a linear function to each coefficient."""
        changed = function(self.coefficient)
        return Polynomial(self.size, *self._columns[:3], changed).keep(changed != 0)

    def equals(self, other: "Polynomial") -> bool:
        pairs = zip(self._columns, other._columns, strict=True)
        return self is other or all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """One element for each distinct value, and each element's place among those."""
        mixed = np.zeros(len(self.element), np.uint64)
        real, imag = np.real(self.coefficient), np.imag(self.coefficient)
        for part in (self.variable, self.atom, real, imag):
            mixed = scramble(mixed ^ np.ascontiguousarray(part).view(np.uint64))
        digest = np.zeros(self.size, np.uint64)
        np.add.at(digest, self.element, mixed)
        _, first, inverse = np.unique(digest, return_index=True, return_inverse=True)
        if self.take(first[inverse]).equals(self):
            return first, inverse
        return np.arange(self.size), np.arange(self.size)

    @property
    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.element, self.variable, self.atom, self.coefficient

    def __add__(self, other: "Polynomial") -> "Polynomial":
        pairs = zip(self._columns, other._columns, strict=True)
        total = collect(self.size, *(np.concatenate(pair) for pair in pairs))
        total.nonnegative = self.nonnegative and other.nonnegative
        return total

    def __neg__(self) -> "Polynomial":
        return self.map(np.negative)

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + -other


def collect(
    size: int, element: ArrayLike, variable: ArrayLike, atom: ArrayLike, coefficient: ArrayLike
) -> Polynomial:
    """The sum of entries that come in any order."""
    *keys, values = np.broadcast_arrays(element, variable, atom, coefficient)
    values = values.astype(np.result_type(values, np.float64), copy=False)
    kept = _or_all(values != 0)
    keys, values = [key[kept].astype(np.int64, copy=False) for key in keys], values[kept]
    code = encode(*keys)
    if (np.diff(code) > 0).all():
        return Polynomial(size, keys[0], keys[1], keys[2], values)
    order = np.argsort(code, kind="stable")
    heads = np.flatnonzero(np.diff(code[order], prepend=-1))
    first, sums = order[heads], np.add.reduceat(values[order], heads)
    return Polynomial(size, keys[0][first], keys[1][first], keys[2][first], sums).keep(sums != 0)


def _or_all(chosen: np.ndarray) -> np.ndarray | slice:
    """An index that copies nothing if all is chosen. So columns are never changed in place."""
    return slice(None) if chosen.ndim == 1 and chosen.all() else chosen


def zeros(size: int) -> Polynomial:
    return collect(size, np.zeros(0, int), 0, 0, 0.0)


def numbers(values: np.ndarray) -> Polynomial:
    element = np.flatnonzero(values)
    check_size(len(element))
    return collect(np.size(values), element, 0, 0, np.ravel(values)[element])


def variables(which: np.ndarray) -> Polynomial:
    return collect(len(which), np.arange(len(which)), which, 0, 1.0)


def concatenate(parts: Sequence[Polynomial]) -> Polynomial:
    if len(parts) == 1:
        return parts[0]
    parts = [zeros(0), *parts]
    offsets = np.cumsum([0] + [part.size for part in parts])
    element = np.concatenate([part.element + at for part, at in zip(parts, offsets, strict=False)])
    variable, atom, values = (
        np.concatenate([part._columns[i] for part in parts]) for i in (1, 2, 3)
    )
    return Polynomial(int(offsets[-1]), element, variable, atom, values)


def encode(*keys: np.ndarray) -> np.ndarray:
    """One integer for each row of non-negative keys, in the rows' lexicographic order."""
    code = keys[0].astype(np.int64)
    for key in keys[1:]:
        span = int(key.max(initial=0)) + 1
        if (int(code.max(initial=0)) + 1) * span >= 2**63:
            code = np.unique(code, return_inverse=True)[1]
        code = code * span + key
    return code


def classes(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row of keys, in sorted order, and each row's class."""
    _, first, inverse = np.unique(encode(*keys), return_index=True, return_inverse=True)
    return first, inverse


def relabel(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct non-negative codes, sorted, and each one's place among them."""
    span = int(codes.max(initial=-1)) + 1
    if span > 4 * len(codes):
        return np.unique(codes, return_inverse=True)
    present = np.zeros(span, bool)
    present[codes] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[codes]


def ranks(labels: np.ndarray) -> np.ndarray:
    """How many earlier items have the same label."""
    order = np.argsort(labels, kind="stable")
    ordered, rank = labels[order], np.empty(len(labels), np.int64)
    rank[order] = np.arange(len(labels)) - np.searchsorted(ordered, ordered)
    return rank


def spans(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every (i, j) with j among the `counts[i]` integers from `starts[i]` on."""
    check_size(counts.sum())
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(counts) + counts)[owner]


def scramble(words: np.ndarray) -> np.ndarray:
    """A hash of each 64-bit word."""
    return mixed(words + GOLDEN)
