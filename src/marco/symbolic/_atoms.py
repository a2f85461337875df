"""The numbers that depend on y alone, and the way from sums of them back to arrays."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from marco.symbolic._graph import Node, Shape, constant
from marco.symbolic._polynomial import (
    MAX_ENTRIES,
    Polynomial,
    check_size,
    classes,
    collect,
    numbers,
    ranks,
)

# A dense layer of coefficients costs about an eighth as much per number as a scatter.
_SCATTER_COST = 8
_REMEMBERED_PRODUCTS = 4096


class Atoms:
    """Numbers the elements of the nodes it is given, so that equal numbers mean equal values."""

    def __init__(self) -> None:
        self._sources = [constant(np.ones(1))]
        self._starts = [0, 1]
        self._products: dict[tuple[int, int], int] = {}
        # After a branch on y, an atom that is NaN must spoil only the elements that hold it.
        self.branched = False

    def opaque(self, node: Node) -> Polynomial:
        """One new atom for each element, or the numbers themselves if they are known."""
        # A large constant may be mostly zeros, as a matrix of indicators is.
        if node.known and node.size <= 10 * MAX_ENTRIES:
            return numbers(node.value)
        check_size(node.size)
        if np.issubdtype(node.dtype, np.complexfloating):
            real, imag = (Node(f, [node], node.shape, np.float64) for f in (jnp.real, jnp.imag))
            return self.opaque(real) + self.opaque(imag).map(lambda c: 1j * c)
        return collect(node.size, np.arange(node.size), 0, self._register(node), 1.0)

    def apply(self, function: Callable[[Any], Any], atoms: np.ndarray) -> np.ndarray:
        """The atoms that hold an elementwise function of these."""
        distinct, inverse = np.unique(atoms, return_inverse=True)
        node = Node(function, [self.take(distinct)], distinct.shape, np.float64)
        if node.known and (node.value == 1).all():
            return np.zeros_like(atoms)
        return self._register(node)[inverse]

    def multiply(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The atoms that hold the products of these."""
        product = left + right  # right already wherever one of them is the number one
        both = (left > 0) & (right > 0)
        if both.any():
            low, high = np.minimum(left, right)[both], np.maximum(left, right)[both]
            first, inverse = classes(low, high)
            product[both] = self._distinct_products(low[first], high[first])[inverse]
        return product

    def take(self, atoms: np.ndarray) -> Node:
        """The values of these atoms."""
        starts = np.array(self._starts)
        source = np.searchsorted(starts, atoms, side="right") - 1
        used = np.unique(source) if atoms.size else np.zeros(1, int)
        sizes = starts[used + 1] - starts[used]
        index = atoms - starts[source] + (np.cumsum(sizes) - sizes)[np.searchsorted(used, source)]
        shape, low = atoms.shape, int(index.min(initial=sizes.sum()))
        is_run = np.array_equal(index.ravel(), low + np.arange(index.size))

        def pick(*values: Any) -> Any:
            xp = np if all(isinstance(value, np.ndarray) for value in values) else jnp
            flat = xp.concatenate([value.ravel().astype(np.float64) for value in values])
            return flat[low : low + index.size].reshape(shape) if is_run else flat[index]

        return Node(pick, [self._sources[i] for i in used], shape, np.float64)

    def node(self, poly: Polynomial, shape: Shape, dtype: Any = np.float64) -> Node:
        """The array that a polynomial free of x stands for."""
        check_size(poly.size)
        if not np.issubdtype(dtype, np.complexfloating):
            poly = poly.map(np.real)
        base = np.zeros(poly.size, poly.coefficient.dtype)
        base[poly.element[poly.atom == 0]] = poly.coefficient[poly.atom == 0]
        rest = poly.keep(poly.atom > 0)
        if not len(rest.atom):
            return constant(base.reshape(shape).astype(dtype))
        last = next((length for length in shape[::-1] if length > 1), 1)
        atoms, combine = _layers(rest, last, self.branched) or _scatter(rest, last)
        size, offset = poly.size, base.reshape(shape) if base.any() else None

        def assemble(values: Any) -> Any:
            total = jnp.broadcast_to(combine(values), (size // last, last)).reshape(shape)
            return (total if offset is None else total + offset).astype(dtype)

        return Node(assemble, [self.take(atoms)], shape, np.dtype(dtype))

    def single(self, poly: Polynomial) -> Polynomial:
        """The same real values, free of x, with at most one entry for each element."""
        several = poly.counts > 1
        if not several.any():
            return poly
        sums = poly.take(np.flatnonzero(several))
        first, inverse = sums.distinct()
        merged = self.opaque(self.node(sums.take(first), first.shape)).take(inverse)
        return poly.only(~several) + merged.sum_into(np.flatnonzero(several), poly.size)

    def _register(self, node: Node) -> np.ndarray:
        self._sources.append(node)
        self._starts.append(self._starts[-1] + node.size)
        return np.arange(self._starts[-2], self._starts[-1])

    def _distinct_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        def create(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            factors = [self.take(a), self.take(b)]
            return self._register(Node(jnp.multiply, factors, a.shape, np.float64))

        if len(left) > _REMEMBERED_PRODUCTS:
            return create(left, right)
        pairs = list(zip(left.tolist(), right.tolist(), strict=True))
        if new := [pair for pair in pairs if pair not in self._products]:
            self._products.update(zip(new, create(*np.array(new).T).tolist(), strict=True))
        return np.array([self._products[pair] for pair in pairs])


def _layers(
    poly: Polynomial, last: int, guarded: bool
) -> tuple[np.ndarray, Callable[[Any], Any]] | None:
    """A sum of dense layers, each with one atom along the last axis, if few layers are enough."""
    line, position = np.divmod(poly.element, last)
    first, pair = classes(line, poly.atom)
    layer = ranks(line[first])
    shape = (int(layer.max()) + 1, poly.size // last, last)
    if math.prod(shape) > 2 * _SCATTER_COST * len(line) + 1000:
        return None
    atoms, coefficients = np.zeros(shape[:2], np.int64), np.zeros(shape, poly.coefficient.dtype)
    atoms[layer, line[first]] = poly.atom[first]
    coefficients[layer[pair], line, position] = poly.coefficient
    if (coefficients == coefficients[..., :1]).all():  # as in a prior that all groups share
        coefficients = coefficients[..., :1]

    def combine(values: Any) -> Any:
        if shape[0] > _SCATTER_COST or guarded:
            spread = values[:, :, None]
            spread = jnp.where(coefficients != 0, spread, 0.0) if guarded else spread
            return jnp.sum(spread * coefficients, axis=0)
        terms = [values[i][:, None] * coefficients[i] for i in range(shape[0])]
        return sum(terms[1:], terms[0])

    return atoms, combine


def _scatter(poly: Polynomial, last: int) -> tuple[np.ndarray, Callable[[Any], Any]]:
    size, element, coefficient = poly.size, poly.element, poly.coefficient
    one_each = bool((poly.counts == 1).all())

    def combine(values: Any) -> Any:
        terms = values * coefficient
        if not one_each:
            terms = jnp.zeros(size, terms.dtype).at[element].add(terms, indices_are_sorted=True)
        return terms.reshape(-1, last)

    return poly.atom, combine
