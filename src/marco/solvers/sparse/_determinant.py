"""The log-determinant of a sparse matrix that one number tilts, as in a CAR prior's normaliser."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from marco.runtime._host import on_host, with_differences
from marco.solvers.sparse import _fill
from marco.solvers.sparse.factors._general import General
from marco.symbolic._polynomial import MAX_DENSE


def log_determinant(matrix: sparse.csr_array) -> Callable[[Any], jax.Array]:
    """r -> log det(I - r matrix), elementwise. The matrix is symmetric, with a norm up to one."""
    if matrix.shape[0] <= MAX_DENSE:  # once, and then every r is cheap
        eigenvalues = np.linalg.eigvalsh(matrix.toarray())
        return lambda r: jnp.log1p(-jnp.expand_dims(r, -1) * eigenvalues).sum(-1)
    graph = (abs(matrix) + sparse.eye_array(matrix.shape[0])).astype(bool).tocsr()
    if not _fill.affordable(counts := _fill.predict(graph, thorough=True)):
        raise _fill.too_much(counts)
    pattern = _fill.upper(graph)
    rows, columns = pattern.tocoo().coords
    engine, entries = General(pattern), matrix[rows, columns]

    def value(stretched: np.ndarray) -> float:
        pivots = engine.factorise((rows == columns) - np.tanh(stretched) * entries).pivots
        return np.log(pivots).sum() if (pivots > 0).all() else np.nan

    # On this scale a step never leaves (-1, 1).
    one = with_differences(on_host(value, jax.ShapeDtypeStruct((), np.float64)))
    return lambda r: jnp.vectorize(one)(jnp.arctanh(jnp.asarray(r, float)))
