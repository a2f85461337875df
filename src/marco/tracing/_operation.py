"""One equation of a trace, as a function that runs in double precision."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util
from scipy import special

from marco.runtime.compiling._xla import power
from marco.symbolic._graph import Node

# Their meaning, or their parameters, are tied to the operands' types.
_TYPED = frozenset(
    {"bitcast_convert_type", "nextafter", "pure_callback", "io_callback", "ffi_call"}
)
_ROUNDING = frozenset({"floor", "ceil", "round", "sign", "rem"})

Runner = Callable[["Operation", Sequence[Any]], Sequence[Any]]


def widen(dtype: Any) -> Any:
    if jax.dtypes.issubdtype(dtype, jnp.floating):
        return np.dtype(np.float64)
    if jax.dtypes.issubdtype(dtype, jnp.complexfloating):
        return np.dtype(np.complex128)
    return dtype


def is_inexact(dtype: Any) -> bool:
    return bool(jax.dtypes.issubdtype(dtype, jnp.inexact))


class Operation:
    """A primitive with its parameters, and the shapes of its operands and results."""

    def __init__(self, equation: Any, parent: Any) -> None:
        self._equation, self._parent = equation, parent
        self.name: str = equation.primitive.name
        self.params: dict[str, Any] = equation.params
        self.shapes = [tuple(v.aval.shape) for v in equation.invars]
        self.dtypes = [widen(v.aval.dtype) for v in equation.invars]
        self.out_shapes = [tuple(getattr(v.aval, "shape", ())) for v in equation.outvars]
        self._declared = [getattr(v.aval, "dtype", None) for v in equation.outvars]
        self.out_dtypes = [widen(dtype) for dtype in self._declared]

    @property
    def place(self) -> str:
        """Where the user's code did this, or nothing if it was a library's."""
        place = source_info_util.summarize(self._equation.source_info)
        return "" if "-packages" in place else place

    @property
    def key(self) -> Hashable:
        """Equal for operations that do the same. A custom derivative's rule may have no hash."""
        return self.name, *((name, _hashable(value)) for name, value in self.params.items())

    @property
    def body(self) -> Any:
        """The jaxpr of a call or a loop."""
        return next(self.params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in self.params)

    @property
    def used_dtypes(self) -> list[Any]:
        """Of the results that are read."""
        read = {id(v) for equation in self._parent.eqns for v in equation.invars}
        read.update(map(id, self._parent.outvars))
        return [v.aval.dtype for v in self._equation.outvars if id(v) in read]

    def __call__(self, *operands: Any, by: Runner | None = None) -> list[Any]:
        """Run it with JAX. `by` stands in for `alone`, where that is needed."""
        if self.name == "scatter-add":
            options = {key: self.params[key] for key in ("dimension_numbers", "mode")}
            return [jax.lax.scatter_add(*operands, **options)]
        if self.name == "pow" and set(self.dtypes) == {np.dtype(np.float64)}:
            return [power(*operands)]
        if self.name in _TYPED or any(core.jaxprs_in_params(self.params)):
            results = self._as_traced(*operands, by=by)
            return [_cast(r, dtype) for r, dtype in zip(results, self.out_dtypes, strict=True)]
        params = {k: widen(v) if isinstance(v, np.dtype) else v for k, v in self.params.items()}
        result = self._equation.primitive.bind(*operands, **params)
        return list(result) if self._equation.primitive.multiple_results else [result]

    def at_once(self, *operands: Any) -> list[Any]:
        """Run it on NumPy arrays."""
        return self._with_numpy(operands) or [np.asarray(r) for r in self(*operands)]

    def defer(self, operands: Sequence[Node], by: Runner | None = None) -> list[Node]:
        """The results, as nodes."""
        if not all(node.known for node in operands):
            results = self._nodes(partial(self, by=by), operands, self.out_dtypes)
            for index, node in enumerate(results):
                node.origin = (self, operands, index)
            return results
        # Single-precision data is exact in double precision, and is worked on there. But
        # `data == -999.9` and `floor(t / 0.1)` must come out as they do for the user.
        narrow = [node.narrow for node in operands]
        twins = self._nodes(self._fold_as_traced, narrow, self._declared)
        if narrow == list(operands) and self._declared == self.out_dtypes:
            return twins
        if self.name in _ROUNDING or not any(map(is_inexact, self.out_dtypes)):
            results = [widened(twin) for twin in twins]
        else:
            results = self._nodes(self._fold, operands, self.out_dtypes)
        for node, twin in zip(results, twins, strict=True):
            node.narrow = twin
        return results

    def _nodes(self, function: Callable, operands: Sequence[Node], dtypes: list) -> list[Node]:
        together = Node(function, operands, (), None)
        return [
            Node(lambda results, i=i: results[i], [together], shape, dtype)
            for i, (shape, dtype) in enumerate(zip(self.out_shapes, dtypes, strict=True))
        ]

    def _fold(self, *operands: Any) -> list[Any]:
        results = self._with_numpy(operands) or self(*operands)
        return [_cast(r, dtype) for r, dtype in zip(results, self.out_dtypes, strict=True)]

    def _fold_as_traced(self, *operands: Any) -> list[Any]:
        results = self._with_numpy(operands) or self._as_traced(*operands)
        return [_cast(r, dtype) for r, dtype in zip(results, self._declared, strict=True)]

    def _with_numpy(self, operands: Sequence[Any]) -> list[Any] | None:
        """JAX would compile each of these for each shape, which is most of a second per model."""
        if not all(isinstance(operand, np.ndarray) for operand in operands):
            return None
        if self.name == "div" and not is_inexact(self.out_dtypes[0]):  # toward zero
            top, bottom = operands
            return [np.asarray((top - np.fmod(top, bottom)) // bottom)]
        if self.name in _UFUNCS:
            return [np.asarray(_UFUNCS[self.name](*operands))]
        if self.name in _WITH_PARAMS:
            return [np.asarray(_WITH_PARAMS[self.name](self.params, *operands))]
        return None

    def _as_traced(self, *operands: Any, by: Runner | None = None) -> list[Any]:
        dtypes = (variable.aval.dtype for variable in self._equation.invars)
        cast = list(map(_cast, operands, dtypes))
        return list(by(self, cast)) if by else self.alone(*cast)

    @cached_property
    def alone(self) -> Callable[..., list[Any]]:
        """The equation as it was traced, which keeps its place in the user's code."""
        inputs = [core.Var(variable.aval) for variable in self._equation.invars]
        equation = self._equation.replace(invars=inputs)
        names = self._parent.debug_info.with_unknown_names()
        jaxpr = core.Jaxpr([], inputs, equation.outvars, [equation], equation.effects, names)
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))


class Loop:
    """Operands come as fixed ones, carries and scanned ones; results as carries and stacked ones.

    What is scanned over or stacked has one more axis outside than inside.
    """

    def __init__(self, op: Operation) -> None:
        self.op, self.body, self.length = op, op.body, op.params["length"]
        pairs = zip(op.shapes, self.body.in_avals, strict=True)
        self.whole = sum(len(shape) == aval.ndim for shape, aval in pairs)
        pairs = zip(op.out_shapes, self.body.out_avals, strict=True)
        self.carried = sum(len(shape) == aval.ndim for shape, aval in pairs)
        self.fixed = self.whole - self.carried
        self.steps = np.arange(self.length)[:: -1 if op.params["reverse"] else 1]


def widened(node: Node) -> Node:
    """A known node in double precision."""
    dtype = widen(node.dtype)
    if dtype == node.dtype:
        return node
    wide = Node(lambda value: value.astype(dtype), [node], node.shape, dtype)
    wide.narrow = node
    return wide


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _cast(value: Any, dtype: Any) -> Any:
    return value if value.dtype == dtype else value.astype(dtype)


def _broadcast(params: dict, operand: np.ndarray) -> np.ndarray:
    axes = params["broadcast_dimensions"]
    new_axes = [axis for axis in range(len(params["shape"])) if axis not in axes]
    ordered = operand.transpose(np.argsort(axes).astype(int))
    return np.broadcast_to(np.expand_dims(ordered, tuple(new_axes)), params["shape"])


def _iota(params: dict) -> np.ndarray:
    shape, axis = params["shape"], params["dimension"]
    return _broadcast({"shape": shape, "broadcast_dimensions": (axis,)}, np.arange(shape[axis]))


def _slice(params: dict, operand: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * operand.ndim
    return operand[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _reshape(params: dict, operand: np.ndarray) -> np.ndarray:
    if params["dimensions"] is not None:
        operand = operand.transpose(params["dimensions"])
    return operand.reshape(params["new_sizes"])


def _cumsum(params: dict, operand: np.ndarray) -> np.ndarray:
    flipped = (params["axis"],) if params["reverse"] else ()
    return np.flip(np.cumsum(np.flip(operand, flipped), params["axis"]), flipped)


def _convert(params: dict, operand: np.ndarray) -> np.ndarray:
    """The caller casts. NumPy would warn about an imaginary part."""
    return operand if np.issubdtype(params["new_dtype"], np.complexfloating) else operand.real


_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "abs": np.abs, "square": np.square, "sqrt": np.sqrt, "pow": np.power, "exp": np.exp,
    "log": np.log, "log1p": np.log1p, "lgamma": special.gammaln, "sin": np.sin, "cos": np.cos,
    "sign": np.sign, "rem": np.fmod, "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal,
    "gt": np.greater, "ge": np.greater_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert,
}  # fmt: skip

_WITH_PARAMS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *parts: np.concatenate(parts, axis=p["dimension"]),
    "convert_element_type": _convert,
    "cumsum": _cumsum,
    "integer_pow": lambda p, a: a ** p["y"],
    "iota": _iota,
    "reduce_and": lambda p, a: np.bitwise_and.reduce(a, axis=tuple(p["axes"])),
    "reduce_sum": lambda p, a: np.sum(a, axis=tuple(p["axes"])),
    "reshape": _reshape,
    "rev": lambda p, a: np.flip(a, p["dimensions"]),
    "select_n": lambda p, which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    "slice": _slice,
    "squeeze": lambda p, a: np.squeeze(a, tuple(p["dimensions"])),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
}
