"""A dense Cholesky factorisation in place, which lets the other threads run meanwhile.

SciPy's wrapper holds Python's lock, so LAPACK's own entry is called through ctypes, if it has the
signature that we expect and factorises a small matrix rightly. `benchmarks/tricks.py` has the gain.
"""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack, lapack


def factorise_in_place(matrix: np.ndarray) -> np.ndarray:
    """Turns the upper triangle, in C order, into its Cholesky factor, and returns the pivots."""
    failed = _method()(matrix) if len(matrix) else 0
    pivots = np.diagonal(matrix) ** 2
    if failed:
        pivots[failed - 1 :] = 0.0
    return pivots


def _public(matrix: np.ndarray) -> int:
    matrix.T[...], failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    return failed


def _direct(entry: Any, matrix: np.ndarray) -> int:
    size, failed = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int(0)
    entry(b"L", size, matrix.ctypes.data, size, ctypes.byref(failed))
    return failed.value


@cache
def _method() -> Callable[[np.ndarray], int]:
    with suppress(AttributeError, KeyError, ValueError):
        capsule, pointer, api = (
            cython_lapack.__pyx_capi__["dpotrf"],
            ctypes.c_void_p,
            ctypes.pythonapi,
        )
        name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
        address = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, ctypes.c_char_p)(
            ("PyCapsule_GetPointer", api)
        )
        if (signature := name(capsule)).count(b" int *") == 3:
            entry = ctypes.CFUNCTYPE(None, *[pointer] * 5)(address(capsule, signature))
            matrix = np.array([[4.0, 2.0], [2.0, 10.0]])
            if not _direct(entry, matrix) and np.triu(matrix).tolist() == [[2, 1], [0, 3]]:
                return partial(_direct, entry)
    return _public
