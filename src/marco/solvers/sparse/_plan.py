"""Reads P's pattern from a form, and offers the cheaper way to factorise it."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from marco.solvers._interface import Plan, Solver
from marco.solvers.blocked._reduction import BORDER
from marco.solvers.sparse import _fill
from marco.solvers.sparse._bridge import sparse_solver
from marco.solvers.sparse._rows import Rows
from marco.solvers.sparse._system import System
from marco.solvers.sparse.factors import _general, _schur
from marco.solvers.sparse.factors._triangle import Engine
from marco.symbolic._form import Form
from marco.symbolic._polynomial import MAX_DENSE, MAX_ENTRIES, MOST_LONG_ROWS

_LEAST_COST = 3e6  # of a call out of JAX, and of what is lost with it: exact derivatives
_SHORT_ROW = 64
_MOST_PRODUCTS = 4e9  # of two entries of a row, over all the rows
_PRODUCTS_AT_ONCE = 20_000_000

Maker = Callable[[sparse.csc_array], Engine]


def plan(form: Form, budget: float) -> Plan | None:
    """Raises if nothing else can take the form either, as only this solver knows its fill."""
    size = sum(form.parts.values())
    cost = _LEAST_COST + 300 * size
    if cost >= budget:
        return None
    rows = _pattern_of_rows(form)
    lengths = np.diff(rows.indptr).astype(np.int64)
    long = _long_rows(np.minimum(lengths, lengths[form.partner]), size)
    products = np.where(long, 0, lengths * lengths[form.partner])
    if products.sum() > min(budget / 4, _MOST_PRODUCTS):
        return None
    graph = _graph(rows, form.partner, products)
    if graph is None:
        return None
    # Rows that share a weight are multiplied out once. The others are at every y.
    firsts = np.unique(form.weights.atom, return_index=True)[1]
    cost += 10 * (graph.nnz + products[firsts].sum()) + 50 * size * long.sum() ** 2

    offers = list(_crossed(graph, np.array(list(form.parts.values()))))
    alone = budget == math.inf and not offers
    counts = _fill.predict(graph, thorough=alone)
    if _fill.affordable(counts):
        offers.append((_general.cost(counts), _general.General))
    elif alone:
        raise _fill.too_much(counts)
    work, maker = min(offers, key=lambda offer: offer[0], default=(math.inf, None))
    if maker is None or cost + work >= budget:
        return None
    return Plan(cost + work, partial(_build, form, long, graph, maker))


def rows_of(form: Form) -> Rows:
    """For a dense model, in which any number of rows may be long."""
    rows = _pattern_of_rows(form)
    lengths = np.diff(rows.indptr)
    long = np.minimum(lengths, lengths[form.partner]) > _SHORT_ROW
    graph = rows[~long].T @ rows[form.partner[~long]] + sparse.eye_array(rows.shape[1], dtype=bool)
    return Rows(form, long, _fill.upper(graph.tocsr()))


def _pattern_of_rows(form: Form) -> sparse.csr_array:
    has_x = form.rows.variable > 0
    entries = form.rows.element[has_x], form.rows.variable[has_x] - 1
    entries = np.ones(len(entries[0]), bool), tuple(part.astype(np.int32) for part in entries)
    return sparse.csr_array(entries, shape=(form.rows.size, sum(form.parts.values())))


def _build(form: Form, long: np.ndarray, graph: sparse.csr_array, maker: Maker) -> Solver:
    pattern = _fill.upper(graph)
    with np.errstate(all="ignore"):
        return sparse_solver(form, System(Rows(form, long, pattern), maker(pattern), pattern))


def _long_rows(lengths: np.ndarray, size: int) -> np.ndarray:
    """The few rows that cost less as a low-rank correction than as a dense block."""
    rank = len(lengths) - MOST_LONG_ROWS - 1
    usual = np.partition(lengths, rank)[rank] if rank >= 0 else 0
    return lengths > max(_SHORT_ROW, 2 * usual, size**0.5)


def _graph(
    rows: sparse.csr_array, partner: np.ndarray, products: np.ndarray
) -> sparse.csr_array | None:
    """P's pattern, from the rows that have `products`, unless it is too dense."""
    graph, chosen = sparse.eye_array(rows.shape[1], dtype=bool, format="csr"), products.nonzero()[0]
    if products.max(initial=0) > MAX_DENSE**2:
        return None
    batch = np.cumsum(products[chosen]) // _PRODUCTS_AT_ONCE
    for part in np.split(chosen, np.flatnonzero(np.diff(batch)) + 1):
        graph = graph + rows[part].T.tocsr() @ rows[partner[part]]
        hubs = _fill.hubs(graph)  # they end as one dense block
        if graph.nnz > 2 * MAX_ENTRIES or hubs.sum() > (
            MAX_DENSE if hubs.all() else _schur.WIDEST_BORDER
        ):
            return None
    return graph


def _crossed(graph: sparse.csr_array, sizes: np.ndarray) -> Iterator[tuple[float, Maker]]:
    """Borders to try: the smaller parts of x, or the elements that meet most others."""
    degree, hubs = np.diff(graph.indptr), _fill.hubs(graph)
    borders = [hubs | np.repeat(sizes <= most, sizes) for most in [0, *np.unique(sizes)[:-1]]]
    levels = np.unique(degree)
    gaps = levels[1:] / levels[:-1]
    borders += [degree > levels[cut] for cut in np.argsort(-gaps)[:3] if gaps[cut] > 1.5]
    for border in {border.tobytes(): border for border in borders}.values():
        inner = np.flatnonzero(~border)
        if border.sum() > _schur.WIDEST_BORDER or not len(inner):
            continue
        group = np.full(len(border), BORDER)
        group[inner] = csgraph.connected_components(graph[inner][:, inner], connection="strong")[1]
        members = np.bincount(group[inner])
        if members.max() <= _schur.LARGEST_GROUP:
            met = _schur.reach(graph, group)
            if (cost := _schur.cost(members, met)) < math.inf:
                yield cost, partial(_schur.Schur, group=group, met=met)
