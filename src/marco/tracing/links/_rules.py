"""What each JAX primitive does to a `Fraction`. One that has no rule leaves none."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from marco.tracing.links._fraction import Coefficient, Fraction, exponential, power, product

# The first operand is moved about, and the others say where to.
MOVES = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "dynamic_slice",
     "gather", "tile"}
)  # fmt: skip
SAME = frozenset({"copy", "copy_p", "convert_element_type", "name", "device_put"})
SOURCES = frozenset({"exp", "exp2", "logistic", "tanh", "erf", "erfc", "pow"})
_ROUNDING = 2.0**-51


class Followed(NamedTuple):
    """An array of the trace, with what is known of it."""

    array: Any
    has_x: bool = False
    fraction: Fraction | None = None
    number: float | None = None  # if every element is this constant
    made: tuple[str, Sequence["Followed"]] = ("", ())  # the primitive and its operands

    @property
    def coefficient(self) -> Coefficient:
        return self.array if self.number is None else self.number


def fraction_of(
    name: str, params: dict, operands: Sequence[Followed], run: Callable[..., Any]
) -> Fraction | None:
    """The result of a primitive with x among its operands. `run` applies it to other arrays."""
    first, *rest = operands
    if name in ("add", "sub", "mul", "div", "pow"):
        return _binary(name, *operands)
    if name in ("select_n", "concatenate", "stack"):
        return _merge(name, operands, run)
    if name in SOURCES:
        return _source(name, first.array)
    if first.fraction is None or any(other.has_x for other in rest):
        return None
    if name in MOVES:
        where = [other.array for other in rest]
        return first.fraction.map(lambda part: run(_like(first, part), *where))
    if name in SAME:
        is_real = jnp.issubdtype(params.get("new_dtype", float), jnp.floating)
        return first.fraction if is_real else None
    if name == "neg":
        return first.fraction.times(-1.0)
    exponent = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2, "integer_pow": params.get("y")}.get(name)
    return None if exponent is None else power(first.fraction, float(exponent))


def _source(name: str, u: Any) -> Fraction:
    if name in ("exp", "exp2"):
        return exponential(u if name == "exp" else math.log(2) * u)
    if name == "logistic":
        return Fraction(u, (0.0, 1.0), (1.0, 1.0))
    if name == "tanh":
        return Fraction(2 * u, (-1.0, 1.0), (1.0, 1.0))
    return Fraction(u, (-1.0, 1.0) if name == "erf" else (2.0, 0.0), (1.0, 1.0), normal=True)


def _binary(name: str, left: Followed, right: Followed) -> Fraction | None:
    if left.has_x and right.has_x:
        if left.fraction is None or right.fraction is None or name not in ("mul", "div"):
            return None
        return product(left.fraction, right.fraction if name == "mul" else right.fraction.inverse())
    if name == "pow" and right.has_x:
        return exponential(jnp.log(left.array) * right.array)
    fraction, other = (left.fraction, right) if left.has_x else (right.fraction, left)
    if fraction is None:
        return None
    number = other.coefficient
    if name == "sub":
        return fraction.plus(-number) if left.has_x else fraction.times(-1.0).plus(number)
    if name == "div":
        return fraction.over(number) if left.has_x else fraction.inverse().times(number)
    return {"add": Fraction.plus, "mul": Fraction.times, "pow": power}[name](fraction, number)


def _merge(name: str, operands: Sequence[Followed], run: Callable[..., Any]) -> Fraction | None:
    """Each element of the result comes from one of several arrays."""
    which, cases = (operands[:1], operands[1:]) if name == "select_n" else ((), operands)
    if which and which[0].has_x:
        return _branches(which[0], cases)
    found = [
        (case.fraction and case.fraction.exponential()) if case.has_x else (case.array, 0.0)
        for case in cases
    ]
    if any(pair is None for pair in found):
        return None
    factor, u = (
        run(*(one.array for one in which), *map(_like, cases, parts))
        for parts in zip(*found, strict=True)
    )
    return exponential(u, factor)


def _branches(which: Followed, cases: Sequence[Followed]) -> Fraction | None:
    """A branch on x is harmless if all its cases are one function, as they are in `ndtr`."""
    known = [case.fraction for case in cases if case.fraction is not None]
    name, sides = which.made
    if len(known) < len(cases):
        return _guarded(sides, cases) if name == "eq" else None
    if name == "gt" and sides[1].number == 0:
        # Where w > 0 its absolute value is w, and elsewhere it is −w.
        w = sides[0].array
        if all(_is_absolute(case, one.u, w) for case, one in zip(cases, known, strict=True)):
            known = [known[0].mirrored(w), known[1]._replace(u=w)]
    return known[0] if all(case.equals(known[0]) for case in known) else None


def _guarded(sides: Sequence[Followed], cases: Sequence[Followed]) -> Fraction | None:
    """`where(p == 1, 1 − ε, p)`, as in Bambi's links, is p to within rounding."""
    (tested, limit), (kept, stand_in) = sides, cases
    if None in (limit.number, stand_in.number) or not (tested.fraction and kept.fraction):
        return None
    is_rounding = math.isclose(limit.number, stand_in.number, abs_tol=_ROUNDING, rel_tol=0)  # type: ignore[arg-type]
    return kept.fraction if is_rounding and kept.fraction.equals(tested.fraction) else None


def _is_absolute(value: Followed, u: Any, w: Any) -> bool:
    """Whether `u`, which went into `value`, was made as `abs(w)`."""
    name, operands = value.made
    if value.array is u:
        return name == "abs" and operands[0].array is w
    sources = [one for one in operands if one.fraction is not None or one.array is u]
    return any(_is_absolute(one, u, w) for one in sources)


def _like(model: Followed, part: Coefficient) -> Any:
    return jnp.broadcast_to(jnp.asarray(part, model.array.dtype), model.array.shape)
