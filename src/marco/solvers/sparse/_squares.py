"""Rewrites xᵀQx as a sum of squares, for a constant Q with a thin factor, such as a band.

Only squares can be factorised by QR, which a prior that is far stiffer than the data needs.
"""

import numpy as np
from scipy import sparse

from marco.solvers.sparse import _fill
from marco.solvers.sparse.factors._general import General
from marco.symbolic._form import Form
from marco.symbolic._polynomial import collect, concatenate

_MOST_MATRICES, _MOST_NULL = 4, 16
_WIDEST = 16  # entries in a row, on average
_ROUNDING = 1e-13


def as_squares(form: Form) -> Form:
    """The same density. Each Q is made of the rows of x alone that share a weight's atom."""
    coupling = form.rows.any(form.rows.variable > 0)
    are_products = coupling & coupling[form.partner] & (form.partner != np.arange(form.rows.size))
    atoms = np.unique(form.weights.atom[are_products])
    for atom in atoms if len(atoms) <= _MOST_MATRICES else ():
        form = _with_squares(form, atom)
    return form


def _with_squares(form: Form, atom: int) -> Form:
    rows, weights, size = form.rows, form.weights, sum(form.parts.values())
    plain = (rows.counts > 0) & ~rows.any((rows.atom > 0) | (rows.variable == 0))
    chosen = plain & plain[form.partner] & (weights.atom == atom)
    own = rows.only(chosen)
    if len(own.element) > 4 * _WIDEST * size or own.counts.max(initial=0) > _WIDEST:
        return form
    matrix = sparse.csr_array((own.coefficient, (own.element, own.variable - 1)), (rows.size, size))
    root = _root((matrix.T * weights.coefficient @ matrix[form.partner]).tocsr())
    if root is None:
        return form
    kept, count = np.flatnonzero(~chosen), root.shape[0]
    squares = collect(count, root.row, root.col + 1, 0, root.data)
    return form._replace(
        rows=concatenate([rows.take(kept), squares]),
        weights=concatenate([weights.take(kept), collect(count, np.arange(count), 0, atom, 1.0)]),
        partner=np.append(np.searchsorted(kept, form.partner[kept]), len(kept) + np.arange(count)),
    )


def _root(matrix: sparse.csr_array) -> sparse.coo_array | None:
    """R with RᵀR equal to the matrix, and a row less for each direction that is flat."""
    diagonal, size = matrix.diagonal(), matrix.shape[0]
    graph = (abs(matrix) + sparse.eye_array(size)).astype(bool).tocsr()
    is_thin = matrix.nnz <= _WIDEST * size and _fill.predict(graph, False).sum() <= matrix.nnz
    if not (is_thin and matrix.nnz) or (diagonal[np.diff(matrix.indptr) > 0] <= 0).any():
        return None
    pattern = _fill.upper(graph)
    engine, entries = General(pattern), matrix[pattern.tocoo().coords]
    triangle, is_flat = engine.triangle, diagonal == 0
    # A pivot of zero has a column of zeros, so a one in its place changes no other row.
    for _ in range(_MOST_NULL):
        entries[pattern.indptr[1:] - 1] = diagonal + is_flat
        factor = engine.factorise(entries)
        failed = np.flatnonzero(~(factor.pivots > _ROUNDING * diagonal[triangle.order]))
        if not len(failed):
            break
        is_flat[triangle.order[failed[0]]] = True
    else:
        return None
    lower = sparse.csr_array((-factor.forward, triangle.rows, triangle.starts), matrix.shape)
    root = sparse.diags_array(np.sqrt(factor.pivots)) @ (lower + sparse.eye_array(size))
    root = root.tocsr()[~is_flat[triangle.order]][:, triangle.place]
    is_equal = abs(root.T @ root - matrix).max() <= _ROUNDING * diagonal.max()
    return root.tocoo() if is_equal else None
