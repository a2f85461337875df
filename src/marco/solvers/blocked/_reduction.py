"""Replaces the data by sufficient statistics, once, wherever y only scales or combines them.

Squares with the same weight are |C f|^2, for a constant matrix C and features f = atom * variable.
With C = QR they are |R f|^2, and R has no more rows than there are features.
"""

import numpy as np

from marco.symbolic._form import Form
from marco.symbolic._polynomial import Polynomial, classes, collect, concatenate, ranks

BORDER = -1  # the group of the elements of x that all groups share
_TALLEST = 8192  # rows in one factorisation; the results of several are reduced in turn
_CELLS = 4_000_000  # numbers in one batch of factorisations
_EXTRA_FEATURES = 128  # beyond one for each variable


def group_of_rows(form: Form, group: np.ndarray) -> np.ndarray:
    """The group that each row, or its partner, touches. BORDER if it touches none."""
    of_rows = np.full(form.rows.size, BORDER)
    np.maximum.at(of_rows, form.rows.element, np.append(BORDER, group)[form.rows.variable])
    return np.maximum(of_rows, of_rows[form.partner])


def fewest_rows(form: Form) -> int:
    """Rows with different atoms for weights are never merged."""
    return int(np.count_nonzero(np.bincount(form.weights.atom)))


def reduce_rows(form: Form, group: np.ndarray) -> Form:
    """The same density in fewer rows."""
    while (reduced := _reduce_once(form, group)) is not None:
        form = reduced
    return form


def _reduce_once(form: Form, group: np.ndarray) -> Form | None:
    rows, weights = form.rows, form.weights
    # A row with an atom of its own, such as a nonlinear mean in y, would only spread it about.
    holders = np.bincount(rows.atom[classes(rows.element, rows.atom)[0]], minlength=1)
    eligible = form.partner == np.arange(rows.size)
    eligible &= ~rows.any((holders[rows.atom] == 1) & (rows.atom > 0))
    row_group = group_of_rows(form, group)
    _, kind = classes(row_group + 1, weights.atom, weights.coefficient < 0, eligible)
    head, stack = classes(kind, ranks(kind) // _TALLEST)

    # A group's own features come first, so that the rows below them are left to the border.
    entry_stack = stack[rows.element]
    is_shared = np.append(BORDER, group)[rows.variable] == BORDER
    feature, entry_feature = classes(entry_stack, is_shared, rows.variable, rows.atom)
    owner, height = entry_stack[feature], np.bincount(stack)
    width = np.bincount(owner, minlength=len(head))
    own = np.bincount(owner[~is_shared[feature]], minlength=len(head))
    variables = np.bincount(owner[classes(owner, rows.variable[feature])[0]], minlength=len(head))
    chosen = eligible[head] & (width <= variables + _EXTRA_FEATURES) & (width > 0)
    chosen &= height > np.where(row_group[head] == BORDER, width, own)
    # With many atoms, the rows that a group leaves will not merge. They would only be longer.
    chosen &= (height > width) | (np.count_nonzero(holders > 1) <= _EXTRA_FEATURES)
    if not chosen.any():
        return None

    # Householder's QR keeps small rows accurate beside huge ones if the huge ones come first.
    values = rows.coefficient * np.sqrt(np.abs(weights.coefficient))[rows.element]
    norm = np.bincount(rows.element, np.abs(values) * (rows.variable > 0), rows.size)
    order, place = np.argsort(-norm, kind="stable"), np.empty(rows.size, np.int64)
    place[order] = ranks(stack[order])
    column, first_feature = ranks(owner)[entry_feature], np.cumsum(width) - width

    kept = np.flatnonzero(~chosen[stack])
    new_rows, new_weights = [rows.take(kept)], [weights.take(kept)]
    for batch in _batches(np.flatnonzero(chosen), height, width):
        slot = np.full(len(head), -1)
        slot[batch] = np.arange(len(batch))
        mine = np.flatnonzero(slot[entry_stack] >= 0)
        dense = np.zeros((len(batch), height[batch].max(), width[batch].max()))
        dense[slot[entry_stack[mine]], place[rows.element[mine]], column[mine]] = values[mine]
        triangles = np.asarray(np.linalg.qr(dense, mode="r"))
        which, i, j = np.nonzero(triangles)
        first, element = classes(which, i)
        entry = feature[first_feature[batch[which]] + j]
        coefficients = triangles[which, i, j]
        new_rows.append(
            collect(len(first), element, rows.variable[entry], rows.atom[entry], coefficients)
        )
        new_weights.append(weights.take(head[batch[which[first]]]).map(np.sign))
    reduced: Polynomial = concatenate(new_rows)
    partner = np.arange(reduced.size)
    partner[: len(kept)] = np.searchsorted(kept, form.partner[kept])
    return form._replace(rows=reduced, weights=concatenate(new_weights), partner=partner)


def _batches(stacks: np.ndarray, height: np.ndarray, width: np.ndarray) -> list[np.ndarray]:
    """Stacks of like shape, so that padding them to one shape costs little."""
    _, shape = classes(*(np.ceil(np.log2(side[stacks])).astype(int) for side in (height, width)))
    batches = []
    for number in range(shape.max() + 1):
        alike = stacks[shape == number]
        at_once = max(_CELLS // (height[alike].max() * width[alike].max()), 1)
        batches += np.split(alike, range(at_once, len(alike), at_once))
    return batches
