"""Finds the independent groups of effects, and lays their rows out in chunks of one length."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from marco.likelihoods._rows import RowBlock
from marco.likelihoods._split import Split
from marco.symbolic._form import Form
from marco.symbolic._polynomial import Polynomial, classes, concatenate, ranks
from marco.tracing._interpreter import Interpreter, arguments_of

_LONGEST = 16
_CHUNK_COST = 2  # in rows: what it takes to fetch a chunk's effects and return its sums


class Chunks(NamedTuple):
    """The rows of one block."""

    block: RowBlock
    rows: np.ndarray  # [length, chunk]: places among all the rows, or -1 for padding
    group: np.ndarray  # [chunk], ascending
    shared: bool  # whether the rows of a chunk differ in their offsets alone


class Groups(NamedTuple):
    elements: np.ndarray  # [slot, group]: places in x, or -1 for padding
    chunks: list[Chunks]


def components(form: Form, names: Collection[str]) -> np.ndarray:
    """The group of each element of these parts of x, given the other parts."""
    kept = np.repeat([name in names for name in form.parts], list(form.parts.values()))
    entries = np.append(False, kept)[form.rows.variable]
    term = np.minimum(np.arange(form.rows.size), form.partner)[form.rows.element[entries]]
    element, size = (np.cumsum(kept) - 1)[form.rows.variable[entries] - 1], int(kept.sum())
    first = np.zeros(form.rows.size, np.int64)
    first[term] = element  # joining each element of a term to any one of them connects them all
    links = sparse.coo_array((np.ones(len(term), bool), (first[term], element)), (size, size))
    return csgraph.connected_components(links, directed=False)[1]


def lay_out(split: Split, group: np.ndarray) -> Groups:
    """`group` is that of each element of x. Rows that x does not enter join the first group."""
    elements = np.full((np.bincount(group).max(), group.max() + 1), -1)
    elements[ranks(group), group] = np.arange(len(group))
    design = design_of(split.predictors, split.sizes)
    of_rows = np.zeros(split.rows, np.int64)
    of_rows[design.element] = group[design.variable - 1]
    alike = design.distinct()[1]
    chunks = [_chunks(block, of_rows[block.span], alike[block.span]) for block in split.blocks]
    return Groups(elements, chunks)


def design_of(trace: Any, sizes: Mapping[str, int]) -> Polynomial:
    """The part of each η that x enters, from their trace."""
    interpreter = Interpreter()
    x = [interpreter.values.algebra.declare(name, size) for name, size in sizes.items()]
    sites = interpreter.run(trace, [*x, *arguments_of(trace)[len(x) :]])
    eta = concatenate(list(map(interpreter.values.expand, sites)))
    return eta.keep(eta.variable > 0)


def _chunks(block: RowBlock, group: np.ndarray, alike: np.ndarray) -> Chunks:
    kind = classes(group, alike)[1]
    shared = kind.max() + 1 <= max(len(group) / 2, len(np.unique(group)))
    kind = kind if shared else classes(group)[1]
    counts, lengths = np.bincount(kind), np.arange(1, _LONGEST + 1)
    costs = [(length + _CHUNK_COST) * np.sum(-(-counts // length)) for length in lengths]
    length = int(lengths[np.argmin(costs)])
    number, level = np.divmod(ranks(kind), length)
    first, chunk = classes(kind, number)
    rows = np.full((length, len(first)), -1)
    rows[level, chunk] = block.span.start + np.arange(len(group))
    return Chunks(block, rows, group[first], bool(shared))
