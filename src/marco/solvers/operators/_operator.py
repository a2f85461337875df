"""Every kind of operator, as one pair of functions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from marco.runtime._traces import trace_wide
from marco.solvers._conjugate import Action, dots

Shape = tuple[int, ...]

SLOWER = 10  # a sparse product's or a transform's flop, against a matrix product's
GUESSED_FLOPS = 100  # for each datum and unknown, where we cannot see inside
LANES = 4  # the columns in one call of a JAX function, unless more have operators of their own


class Operator(NamedTuple):
    forward: Action  # [unknown, column] -> [datum, column]
    adjoint: Action
    shape: Shape  # x's
    work: float  # of one application, in flops of a matrix product
    lanes: int = 1  # above one, each of so many columns has an operator of its own


Family = Callable[[np.ndarray], Operator]  # [lane, parameter] -> the operators at those values


def is_matrix(forward: Any) -> bool:
    return hasattr(forward, "matvec") or not callable(forward)


def as_operator(forward: Any, shape: Shape | None, data_shape: Shape) -> Operator:
    if hasattr(forward, "matvec"):
        return _from_methods(forward, shape, data_shape)
    if callable(forward):
        return from_function(forward, shape, data_shape, ())(np.empty((1, 0)))
    return _from_matrix(forward, shape, data_shape)


def side_by_side(operators: list[Operator]) -> Operator:
    def apply(side: int, columns: np.ndarray) -> np.ndarray:
        return np.hstack([one[side](columns[:, [i]]) for i, one in enumerate(operators)])  # type: ignore[operator]

    first, lanes = operators[0], len(operators)
    if lanes == 1:
        return first
    return first._replace(forward=partial(apply, 0), adjoint=partial(apply, 1), lanes=lanes)


def _from_matrix(given: Any, shape: Shape | None, data_shape: Shape) -> Operator:
    matrix = given if sparse.issparse(given) else np.asarray(given)
    if matrix.dtype.kind == "c":
        raise _complex()
    if matrix.dtype.kind not in "biuf":
        raise TypeError(
            f"`forward` is a {type(given).__name__}. Pass an array, a SciPy sparse matrix, a "
            "`LinearOperator` or a JAX function."
        )
    shape = _fitting(matrix.shape, shape, data_shape)
    if sparse.issparse(matrix):
        # By columns, SciPy's product with several vectors takes a third less time.
        ahead, back = (sparse.csc_array(m, dtype=float, copy=True) for m in (matrix, matrix.T))
        return Operator(ahead.__matmul__, back.__matmul__, shape, 2.0 * SLOWER * ahead.nnz)
    matrix = np.array(matrix, float)
    return Operator(matrix.__matmul__, matrix.T.__matmul__, shape, 6.0 * matrix.size)


def _from_methods(given: Any, shape: Shape | None, data_shape: Shape) -> Operator:
    rows, columns = given.shape
    shape = _fitting(given.shape, shape, data_shape)
    for name, ours, attribute in (("`shape`", shape, "dims"), ("`data`", data_shape, "dimsd")):
        theirs = tuple(map(int, getattr(given, attribute, ours)))  # PyLops knows its axes
        if not _agree(ours, theirs):
            raise ValueError(
                f"Wrong shapes: {name} is {ours}, and the operator's `{attribute}` is {theirs}. "
                "Transpose or reshape it to match."
            )
    dtype = np.float32 if getattr(given, "dtype", None) == np.float32 else np.float64

    # One vector at a time: `matmat` hands a user's `matvec` columns, which it may not expect.
    def apply(method: str, length: int, vectors: np.ndarray) -> np.ndarray:
        found = np.empty((length, vectors.shape[1]))
        for i, vector in enumerate(vectors.T):
            try:
                result = np.ravel(getattr(given, method, _absent)(np.array(vector, dtype)))
            except NotImplementedError:
                raise ValueError(
                    f"`forward` has no `{method}`. MarCo needs both the operator and its adjoint: "
                    "give the `LinearOperator` a `matvec` and an `rmatvec`."
                ) from None
            except ValueError as error:
                raise ValueError(
                    f"The operator's `{method}` failed: {error}. Wrong shapes are the usual cause: "
                    f"it must take a vector of {len(vector):,} values, and give one of {length:,}."
                ) from error
            if result.dtype.kind == "c" and abs(result.imag).max() > 1e-5 * abs(result).max():
                raise _complex()
            found[:, i] = result.real
        return found

    ahead, back = partial(apply, "matvec", rows), partial(apply, "rmatvec", columns)
    return _opaque(ahead, back, shape, rows, 1)


def _opaque(forward: Action, adjoint: Action, shape: Shape, rows: int, lanes: int) -> Operator:
    """It may compute in single precision, which ends near 1e±38, so extreme columns are scaled."""

    def apply(action: Action, vectors: np.ndarray) -> np.ndarray:
        exponents = np.frexp(dots(vectors, vectors))[1] // 2
        if abs(exponents).max() < 32:
            return action(vectors)
        return np.ldexp(action(np.ldexp(vectors, -exponents)), exponents)

    work = SLOWER * GUESSED_FLOPS * (rows + math.prod(shape))
    return Operator(partial(apply, forward), partial(apply, adjoint), shape, work, lanes)


def _absent(vector: np.ndarray) -> np.ndarray:
    raise NotImplementedError


def from_function(
    function: Callable[..., Any], shape: Shape | None, data_shape: Shape, names: tuple[str, ...]
) -> Family:
    """`function(x, **parameters)`, traced once. Its adjoint is its derivative's transpose."""
    if shape is None:
        raise ValueError("`forward` is a function, which does not tell x's shape. Pass `shape=`.")
    trace = _trace(function, shape, data_shape, names)
    dtype, size, rows = trace.in_avals[0].dtype, math.prod(shape), math.prod(data_shape)
    precision = partial(jax.enable_x64, bool(dtype == np.float64))
    with precision():
        constants = jax.device_put(trace.consts)  # as arguments, they are not compiled in

    def forward(constants: Any, x: jax.Array, values: jax.Array) -> jax.Array:
        (result,) = jax.core.eval_jaxpr(trace.jaxpr, constants, x.reshape(shape), values)
        return result.ravel().astype(dtype)

    def adjoint(constants: Any, vector: jax.Array, values: jax.Array) -> jax.Array:
        try:
            pull = jax.vjp(lambda x: forward(constants, x, values), jnp.zeros(size, dtype))[1]
            return pull(vector)[0]
        except (ValueError, NotImplementedError) as error:
            raise ValueError(
                "JAX cannot derive the adjoint of `forward`. Pass a SciPy `LinearOperator` with "
                f"`matvec` and `rmatvec`. JAX said: {error}"
            ) from error

    programs = [jax.jit(jax.vmap(action, (None, 0, 0))) for action in (forward, adjoint)]

    def apply(program: Any, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        count, width = vectors.shape[1], max(LANES, len(values))
        groups = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
        with precision():
            found = [
                program(constants, vectors.T[i].astype(dtype), values[i % len(values)])
                for i in groups
            ]
        return np.ascontiguousarray(np.concatenate(found)[:count].T, float)

    def at(values: np.ndarray) -> Operator:
        ahead, back = (partial(apply, program, values.astype(dtype)) for program in programs)
        return _opaque(ahead, back, shape, rows, len(values))

    return at


def _trace(function: Any, shape: Shape, data_shape: Shape, names: tuple[str, ...]) -> Any:
    def call(x: jax.Array, values: jax.Array) -> Any:
        return function(x, **dict(zip(names, values, strict=True)))

    try:
        trace, result = trace_wide(call, np.empty(shape), np.empty(len(names)))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "JAX cannot trace `forward`: it passes an argument to NumPy, or branches on its value "
            "in Python. Use `jax.numpy`, or pass a SciPy `LinearOperator` with `matvec` and "
            "`rmatvec`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"`forward` fails on an x of shape {shape}: {error}. Check `shape`, and that JAX can "
            "trace the function."
        ) from error
    if not hasattr(result, "shape") or not _agree(result.shape, data_shape):
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(
            f"Wrong shapes: `forward` returns {found}, and `data` has shape {data_shape}. Return "
            "one array of the data's shape."
        )
    if result.dtype.kind == "c":
        raise _complex()
    return trace


def _agree(one: Shape, other: Shape) -> bool:
    """The same axes, or one side is flat. A transposed sinogram has the right size too."""
    long = [[length for length in shape if length > 1] for shape in (one, other)]
    flat = min(map(len, long)) <= 1
    return math.prod(one) == math.prod(other) and (flat or long[0] == long[1])


def _fitting(sides: Shape, shape: Shape | None, data_shape: Shape) -> Shape:
    rows = math.prod(data_shape)
    if len(sides) != 2 or sides[0] != rows or not sides[1]:
        raise ValueError(
            f"Wrong shapes: `forward` has shape {tuple(sides)}, and `data` has {rows:,} values. "
            "It must have a row for each datum, and a column for each unknown."
        )
    if shape is not None and math.prod(shape) != sides[1]:
        raise ValueError(
            f"Wrong shapes: `forward` has {sides[1]:,} columns, and `shape` {shape} makes "
            f"{math.prod(shape):,} unknowns. Pass the shape that the operator was built for."
        )
    return shape or (int(sides[1]),)


def _complex() -> ValueError:
    return ValueError(
        "`forward` gives complex values, and MarCo's noise is real. Stack the real and the "
        "imaginary parts, of the operator's output and of the data."
    )
