"""Splits a trace into its code and its data, and runs the code on any data of the same shapes.

The code is nested tuples that hold no array of the trace. It says all that `run` does, so it can
be the key of a compiled program. It is only run, never differentiated, so calls are inlined and
their own rules of derivation dropped.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from marco.core._model import PyTree
from marco.runtime._host import HostCallback

_CALLS = frozenset(
    {"jit", "closed_call", "remat", "remat2", "checkpoint"}
    | {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
)
_ROUND = frozenset({0.0, 0.5, 1.0, 2.0, np.inf})  # XLA simplifies arithmetic with these
_FEW = 4  # integers or flags, which are then more likely part of an algorithm than data


class Fixed(NamedTuple):
    """A constant that stays in the code: these bytes, broadcast."""

    shape: tuple[int, ...]
    dtype: Any
    stored: tuple[int, ...]
    content: bytes


Operand = int | Fixed  # a number names a value


class Instruction(NamedTuple):
    operation: Any  # a primitive, or a function of (bodies, operands, **params)
    params: tuple[tuple[str, Any], ...]
    operands: tuple[Operand, ...]
    results: tuple[int, ...]
    bodies: tuple["Body", ...] = ()
    has_effects: bool = False


class Body(NamedTuple):
    arguments: tuple[int, ...]
    steps: tuple[Instruction, ...]
    results: tuple[Operand, ...]


class ProgramCode(NamedTuple):
    body: Body
    results: Any  # their tree structure

    def run(self, data: dict[int, Any], *arguments: PyTree) -> PyTree:
        found = _run(self.body, dict(data), *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.results, found)


class Separated(NamedTuple):
    code: ProgramCode
    data: dict[int, Any]
    callbacks: list[
        HostCallback
    ]  # the host's functions that the data name, which must be kept alive


def separate(jaxpr: Any, results: PyTree) -> Separated:
    """`results` has the structure of what the traced function returns."""
    reader = _Reader()
    code = ProgramCode(reader.body(jaxpr), jax.tree.structure(results))
    return Separated(
        code, {k: v for k, v in reader.data.items() if k in reader.used}, reader.callbacks
    )


class _Reader:
    def __init__(self) -> None:
        self.data: dict[int, Any] = {}
        self.used: set[Operand] = set()
        self.callbacks: list[HostCallback] = []
        self._numbers = itertools.count()
        self._known: dict[Any, Operand] = {}

    def body(self, jaxpr: Any) -> Body:
        arguments, steps = self._new(len(jaxpr.in_avals)), []  # type: ignore[var-annotated]
        results = self._inline(jaxpr, arguments, steps)
        self.used.update(results)
        live = []
        for step in reversed(steps):
            if step.has_effects or not self.used.isdisjoint(step.results):
                self.used.update(step.operands)
                live.append(step)
        return Body(arguments, tuple(live[::-1]), results)

    def _new(self, count: int) -> tuple[int, ...]:
        return tuple(itertools.islice(self._numbers, count))

    def _inline(self, closed: Any, arguments: Sequence[Operand], steps: list[Instruction]) -> tuple:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            names[variable] = self._constant(value, variable.aval)

        def read(variables: Sequence[Any]) -> tuple[Operand, ...]:
            return tuple(
                self._constant(v.val, v.aval) if isinstance(v, core.Literal) else names[v]
                for v in variables
            )

        for equation in jaxpr.eqns:
            name, params, operands = equation.primitive.name, equation.params, read(equation.invars)
            if name in _CALLS:
                inner = next(
                    params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params
                )
                results = self._inline(inner, operands, steps)
            elif name == "custom_linear_solve":
                lengths = params["const_lengths"]
                own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
                results = self._inline(
                    params["jaxprs"].solve, own + operands[sum(lengths) :], steps
                )
            else:
                results = self._new(len(equation.outvars))
                operation, params, operands, bodies = self._operation(equation, operands)
                effects = bool(equation.effects)
                steps.append(
                    Instruction(
                        operation, tuple(params.items()), operands, results, bodies, effects
                    )
                )
            names.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _operation(self, equation: Any, operands: tuple) -> tuple[Any, dict, tuple, tuple]:
        """Any other primitive keeps its parameters, so a function among them equals only itself."""
        name, params = equation.primitive.name, equation.params
        if name == "scan":
            inner = params["jaxpr"]
            whole = _same_rank(equation.invars, inner.in_avals)
            options = {key: params[key] for key in ("length", "reverse", "unroll")}
            options |= {"whole": whole, "carried": _same_rank(equation.outvars, inner.out_avals)}
            return _scan, options, operands, (self.body(inner),)
        if name == "while":
            bodies = self.body(params["cond_jaxpr"]), self.body(params["body_jaxpr"])
            options = {"for_test": params["cond_nconsts"], "for_body": params["body_nconsts"]}
            options["by_lane"] = params["cond_jaxpr"].out_avals[0].ndim > 0
            return _while, options, operands, bodies
        if name == "cond":
            branches = tuple(map(self.body, params["branches"]))
            return _switch, {"platforms": params.get("branches_platforms")}, operands, branches
        if name == "buffer_callback" and HostCallback.suits(params):
            self.callbacks.append(callback := HostCallback(params))
            self.data[number := next(self._numbers)] = callback.address
            return (
                HostCallback.call,
                {"like": tuple(params["result_avals"])},
                (number, *operands),
                (),
            )
        return equation.primitive, params, operands, ()

    def _constant(self, value: Any, aval: Any) -> Operand:
        is_plain = not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)
        array = np.asarray(value, aval.dtype) if is_plain else value
        key = (aval.dtype, array.tobytes()) if is_plain and not aval.shape else id(value)
        if key not in self._known:
            found = _fixed(array) if is_plain else None
            self._known[key] = number = next(self._numbers) if found is None else found
            if isinstance(number, int):
                self.data[number] = array
        return self._known[key]


def _fixed(array: np.ndarray) -> Fixed | None:
    is_float = jnp.issubdtype(array.dtype, jnp.inexact)
    if not array.nbytes or (array.size <= _FEW and not is_float):
        return Fixed(array.shape, array.dtype, array.shape, array.tobytes())
    first = array.flat[0]
    if (abs(first) in _ROUND or first != first) and array.tobytes() == first.tobytes() * array.size:
        return Fixed(array.shape, array.dtype, (), first.tobytes())
    return None


def _same_rank(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    """What a `scan` runs over or stacks has one more axis outside its body."""
    return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))


def _run(body: Body, values: dict[int, Any], *arguments: Any) -> list[Any]:
    def read(operand: Operand) -> Any:
        if isinstance(operand, int):
            return values[operand]
        array = np.ndarray(operand.stored, operand.dtype, operand.content)
        return array if array.shape == operand.shape else jax.lax.broadcast(array, operand.shape)

    values.update(zip(body.arguments, arguments, strict=True))
    for operation, params, operands, results, bodies, _ in body.steps:
        given = list(map(read, operands))
        if isinstance(operation, core.Primitive):
            bound: Any = operation.get_bind_params(dict(params))
            functions, options = bound if isinstance(bound, tuple) else ((), bound)
            found = operation.bind(*functions, *given, **options)
            found = found if operation.multiple_results else [found]
        else:
            found = operation([partial(_run, one, values) for one in bodies], given, **dict(params))
        values.update(zip(results, found, strict=True))
    return list(map(read, body.results))


def _scan(bodies: list[Callable], operands: list, whole: int, carried: int, **options: Any) -> list:
    def step(carry: list, scanned: list) -> tuple[list, list]:
        found = bodies[0](*operands[: whole - carried], *carry, *scanned)
        return found[:carried], found[carried:]

    last, stacked = jax.lax.scan(
        step, operands[whole - carried : whole], operands[whole:], **options
    )
    return last + stacked


def _while(
    bodies: list[Callable], operands: list, for_test: int, for_body: int, by_lane: bool
) -> list:
    def test(carry: list) -> Any:
        return bodies[0](*operands[:for_test], *carry)[0]

    def step(carry: list) -> list:
        return bodies[1](*operands[for_test : for_test + for_body], *carry)

    def step_each(carry: list) -> list:
        """Under `vmap`, each lane stops by its own test."""
        going = test(carry)
        return [
            jnp.where(jnp.expand_dims(going, range(going.ndim, new.ndim)), new, old)
            for new, old in zip(step(carry), carry, strict=True)
        ]

    start = operands[for_test + for_body :]
    if by_lane:
        return jax.lax.while_loop(lambda carry: test(carry).any(), step_each, start)
    return jax.lax.while_loop(test, step, start)


def _switch(bodies: list[Callable], operands: list, platforms: tuple | None) -> list:
    if platforms is None:
        return jax.lax.switch(operands[0], bodies, *operands[1:])
    pairs = zip(platforms, bodies, strict=True)
    named = {name: body for names, body in pairs for name in names or ["default"]}
    return jax.lax.platform_dependent(*operands[1:], **named)
