"""A prior from the user's sparse precision, which may be singular.

Holding one coordinate at zero for each null direction leaves a proper Gaussian. It differs from
any other choice by a null vector, which the flat prior absorbs. So no jitter is needed.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from marco.solvers.operators._operator import SLOWER, Shape
from marco.solvers.operators._priors import GaussianPrior

# Eigenvalues of Q, once it has a unit diagonal. Between the two, rounding hides the answer.
ZERO, POSITIVE = 1e-15, 1e-12
SHIFT = 1e-13  # for the search alone
MOST_FOUND = 256
_CURE = "Pass a basis of its null space as `null_space=`, a column for each direction."


def own_prior(given: Any, shape: Shape, null_space: Any) -> GaussianPrior:
    precision = _checked(given, math.prod(shape))
    diagonal = precision.diagonal()
    scales = np.where(diagonal > 0, diagonal, diagonal.max()) ** -0.5
    unit = sparse.csr_array(precision.multiply(scales).multiply(scales[:, None]))
    if null_space is None:
        null = _find_null_space(unit)
    else:
        single = getattr(given, "dtype", None) == np.float32
        null = null_basis(null_space, shape, precision, single) / scales[:, None]
    pinned = linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]] if null.size else []
    free = np.setdiff1d(np.arange(len(scales)), pinned)
    rest = unit[free][:, free]
    factor = factorise(rest)
    if factor is None or _lowest(rest, factor, 1)[0][0] < ZERO:
        raise ValueError(
            f"`prior` is not positive definite outside a null space of {null.shape[1]} "
            f"dimensions: it has a negative eigenvalue, or more null directions. {_CURE}"
        )
    root = sparse.csr_array(factor.L.multiply(np.sqrt(factor.U.diagonal())))[factor.perm_r]
    sds = scales[free, None]

    def unwhiten(z: np.ndarray) -> np.ndarray:
        x = np.zeros((len(scales), z.shape[1]))
        x[free] = sds * factor.solve(root @ z)
        return x

    def unwhiten_adjoint(x: np.ndarray) -> np.ndarray:
        return root.T @ factor.solve(sds * x[free])

    null = np.linalg.qr(scales[:, None] * null).Q
    return GaussianPrior(
        "sparse", shape, precision, null, unwhiten, unwhiten_adjoint, 6.0 * SLOWER * root.nnz
    )


def factorise(matrix: Any) -> Any:
    """SuperLU without pivoting, which makes it L D Lᵀ. None unless positive definite."""
    try:
        options = {"SymmetricMode": True, "Equil": False}
        factor = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0, options=options)
    except RuntimeError:
        return None
    symmetric = np.array_equal(factor.perm_r, factor.perm_c)
    return factor if symmetric and (factor.U.diagonal() > 0).all() else None


def null_basis(given: Any, shape: Shape, precision: Any, single: bool = False) -> np.ndarray:
    """The user's `null_space`, checked and orthonormal."""
    null, size = np.asarray(given.toarray() if sparse.issparse(given) else given), math.prod(shape)
    fits = null.shape in (shape, (size,)) or null.shape[:-1] in (shape, (size,))
    if not fits or null.dtype.kind not in "biuf" or not np.isfinite(null).all():
        raise ValueError(
            f"`null_space` must hold finite numbers, with {size:,} rows and a column for each "
            f"direction. It has shape {null.shape}."
        )
    null = null.reshape(size, -1).astype(float)
    if not null.size:
        return null
    basis = linalg.orth(null / np.linalg.norm(null, axis=0).clip(1e-300))
    if basis.shape[1] < null.shape[1]:
        raise ValueError("The columns of `null_space` are not independent. Leave out the repeats.")
    left = np.linalg.norm(precision @ basis) / np.linalg.norm(abs(precision) @ abs(basis)).clip(
        1e-300
    )
    rounded = single or getattr(given, "dtype", None) == np.float32
    if left > (1e-6 if rounded else 1e-10):
        raise ValueError(
            f"`null_space` is not in the null space of the prior's Q: Q times it is {left:.2g} of "
            "their sizes, and should be zero. Correct it, or leave it out."
        )
    return basis


def _checked(given: Any, size: int) -> Any:
    matrix = given if sparse.issparse(given) else np.asarray(given)
    if matrix.dtype.kind not in "biuf":
        raise TypeError(
            f'`prior` is a {type(given).__name__}. Pass "laplacian", "identity", or a real matrix.'
        )
    if matrix.shape != (size, size):
        raise ValueError(
            f"Wrong shapes: `prior` has shape {matrix.shape}, and x has {size:,} values. Pass the "
            "square precision Q. For differences D, that is `D.T @ D`."
        )
    rounding = 1e-6 if matrix.dtype == np.float32 else 1e-10
    matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all() or not matrix.data.any():
        raise ValueError("`prior` must be finite, and not all zero. Check how it was built.")
    if abs(matrix - matrix.T).max() > rounding * abs(matrix).max():
        raise ValueError("`prior` is not symmetric. Pass the precision Q, such as `D.T @ D`.")
    if matrix.diagonal().min() < 0 or matrix.diagonal().max() == 0:
        raise _indefinite()
    return (matrix + matrix.T) / 2


def _indefinite() -> ValueError:
    return ValueError(
        "`prior` has a negative eigenvalue, so it is no precision. Check its sign: Q is like "
        f"`D.T @ D`. If it is singular and was rounded, as to float32: {_CURE}"
    )


def _lowest(matrix: Any, factor: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest eigenpairs, by inverse iteration."""
    vectors = np.random.default_rng(0).standard_normal((matrix.shape[0], count))
    for _ in range(8):
        vectors = np.linalg.qr(factor.solve(vectors)).Q
    vectors = vectors @ np.linalg.eigh(vectors.T @ (matrix @ vectors))[1]
    return np.sum(vectors * (matrix @ vectors), axis=0), vectors


def _find_null_space(unit: Any) -> np.ndarray:
    size = unit.shape[0]
    factor = factorise(unit + SHIFT * sparse.eye_array(size))
    if factor is None:
        raise _indefinite()
    for count in (4, 32, MOST_FOUND + 1):
        values, vectors = _lowest(unit, factor, min(count, size))
        if ((values > ZERO) & (values < POSITIVE)).any():
            raise ValueError(
                "The null space of `prior` cannot be found: it has eigenvalues that rounding "
                f"cannot tell from zero. {_CURE} If it has none, pass `np.empty(({size}, 0))`."
            )
        if values.max() > ZERO:
            return vectors[:, values <= ZERO]
    raise ValueError(
        f"The null space of `prior` cannot be found: it has over {MOST_FOUND} dimensions. {_CURE}"
    )
