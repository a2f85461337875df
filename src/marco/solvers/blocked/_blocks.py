"""Lays a form's rows out as a few dense arrays, with groups of like size side by side."""

from typing import Any, NamedTuple

import numpy as np

from marco.solvers.blocked._reduction import BORDER, group_of_rows
from marco.symbolic._form import Form
from marco.symbolic._polynomial import check_size, classes, collect, ranks

# Each block is compiled separately, so some padding is cheaper than one block more.
_FREE_PADDING = 20_000


class BlockRows(NamedTuple):
    """The part of a block that depends on y. Columns: a group's own x, the border's x, one."""

    values: Any  # [column, row, group]
    weights: Any  # [row, group]


class Block(NamedTuple):
    """The part of a block that is the same for every y."""

    elements: np.ndarray  # [own column, group]: the index in x, or -1 for padding
    partner: np.ndarray  # [row]


def lay_out(form: Form, group: np.ndarray) -> tuple[list[Block], list[BlockRows]]:
    """The groups' blocks and, last, the border's. The `BlockRows` hold nodes."""
    # The border is laid out like one more group, the last, with no columns of its own.
    border, count = np.flatnonzero(group == BORDER), int(group.max()) + 2
    row_group = group_of_rows(form, group) % count
    index = np.arange(form.rows.size)
    side = np.select([form.partner > index, form.partner < index], [1, 2], 0)
    rank = ranks(row_group * 3 + side)
    rank[side == 2] = rank[form.partner[side == 2]]
    own = np.bincount(group[group != BORDER], minlength=count)
    squares, pairs = (np.bincount(row_group[side == s], minlength=count) for s in (0, 1))
    slot = ranks(group + 1)

    blocks, rows = [], []
    sizes = np.stack([own, squares, pairs])[:, :-1]
    for members in [*_buckets(sizes, len(border) + 1), np.array([count - 1])]:
        columns, plain, paired = (int(size[members].max()) for size in (own, squares, pairs))
        shape = (columns + len(border) + 1, max(plain + 2 * paired, 1), len(members))
        check_size(np.prod(shape, dtype=float))
        position = np.full(count, -1)
        position[members] = np.arange(len(members))
        cell = (rank + np.array([0, plain, plain + paired])[side]) * shape[2] + position[row_group]
        cell[position[row_group] < 0] = -1

        mine = form.rows.only(cell >= 0)
        column = np.append(shape[0] - 1, slot + columns * (group == BORDER))[mine.variable]
        element = column * shape[1] * shape[2] + cell[mine.element]
        values = collect(int(np.prod(shape)), element, 0, mine.atom, mine.coefficient)
        weights = form.weights.sum_into(cell, shape[1] * shape[2])
        rows.append(BlockRows(form.atoms.node(values, shape), form.atoms.node(weights, shape[1:])))

        partner = np.arange(shape[1])
        partner[plain : plain + 2 * paired] = np.roll(partner[plain : plain + 2 * paired], paired)
        local = np.flatnonzero((group != BORDER) & (position[group] >= 0))
        elements = np.full((columns, len(members)), -1)
        elements[slot[local], position[group[local]]] = local
        blocks.append(Block(border[:, None] if members[0] == count - 1 else elements, partner))
    return blocks, rows


def _buckets(sizes: np.ndarray, shared: int) -> list[np.ndarray]:
    """Sets of groups that can be padded to one shape. `sizes`: columns, squares, pairs."""
    if not sizes.size:
        return []

    def cells(own: Any, squares: Any, pairs: Any) -> Any:
        return (own + shared) * (squares + 2 * pairs)

    _, kind = classes(*np.ceil(np.log2(sizes + 1)).astype(int))
    buckets: list[np.ndarray] = []
    for number in range(kind.max(), -1, -1):
        members = np.flatnonzero(kind == number)
        merged = np.sort(np.concatenate([*buckets[-1:], members]))
        padded = len(merged) * cells(*sizes[:, merged].max(axis=1))
        if buckets and padded <= 1.5 * cells(*sizes[:, merged]).sum() + _FREE_PADDING:
            buckets[-1] = merged
        else:
            buckets.append(members)
    return buckets
