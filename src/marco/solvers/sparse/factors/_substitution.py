"""Solves (I - N) x = b in place, for a sparse N that is strictly lower triangular.

SciPy's private kernels add a matrix's product with one array to another, entry by entry. Given the
same array twice, that is substitution. They are used if they still do that, as the public
`spsolve_triangular` rebuilds its matrix at each call: `benchmarks/tricks.py` has the gain.
"""

import importlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

# N is stored by its first columns, or by its last rows. The others are zero.
Storage = Literal["csc", "csr"]


def substitute(
    storage: Storage, starts: np.ndarray, index: np.ndarray, entries: np.ndarray, x: np.ndarray
) -> None:
    """`x` is in C order, and may have a column for each right-hand side."""
    _method()(storage, starts, index, entries, x)


def _public(storage: Storage, starts: Any, index: Any, entries: Any, x: Any) -> None:
    empty = len(x) + 1 - len(starts)
    starts = np.pad(starts, (0, empty) if storage == "csc" else (empty, 0), "edge")
    matrix = getattr(sparse, f"{storage}_array")((-entries, index, starts), (len(x), len(x)))
    x[...] = spsolve_triangular(matrix, x, unit_diagonal=True)


def _private(kernels: Any, storage: Storage, starts: Any, index: Any, entries: Any, x: Any) -> None:
    size, stored = len(x), len(starts) - 1
    shape, out = ((size, stored), x) if storage == "csc" else ((stored, size), x[size - stored :])
    kernel = getattr(kernels, f"{storage}_matvec{'s' * (x.ndim - 1)}")
    kernel(*shape, *x.shape[1:], starts, index, entries, x, out)


@cache
def _method() -> Callable[..., None]:
    try:
        private = partial(_private, importlib.import_module("scipy.sparse._sparsetools"))
        return private if _adds_up(private) else _public
    except (ImportError, AttributeError, TypeError, ValueError):
        return _public


def _adds_up(method: Callable[..., None]) -> bool:
    """With ones below the diagonal, the solution is a running total."""
    starts = np.arange(40, dtype=np.int32)
    for storage, index in (("csc", starts[1:]), ("csr", starts[:-1])):
        for x in (np.ones(40), np.ones((40, 2))):
            method(storage, starts, index, np.ones(39), x)
            if (starts + 1 != x.T).any():
                return False
    return True
