"""Arrays of the form (n₀ + n₁E) / (d₀ + d₁E), where x enters through E alone.

E is exp(u), or the odds Φ(√2 u) / Φ(−√2 u) that `erf(u)` is made of. The usual ways of writing a
link, such as `1 / (1 + exp(-u))` or `r / (r + mean)`, all stay within this form. A coefficient is
a Python float where it is known to be one number, which is how a zero is proved to be zero.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

Coefficient = Any  # a float, or a traced array that is free of x
Pair = tuple[Coefficient, Coefficient]


class Fraction(NamedTuple):
    u: Any
    top: Pair
    bottom: Pair
    normal: bool = False  # whether E is the normal odds

    def plus(self, number: Coefficient) -> "Fraction":
        (n0, n1), (d0, d1) = self.top, self.bottom
        return self._replace(top=(_add(n0, _times(number, d0)), _add(n1, _times(number, d1))))

    def times(self, number: Coefficient) -> "Fraction":
        return self._replace(top=(_times(number, self.top[0]), _times(number, self.top[1])))

    def over(self, number: Coefficient) -> "Fraction":
        if isinstance(number, float) and number:
            return self.times(1 / number)
        return self.inverse().times(number).inverse()

    def inverse(self) -> "Fraction":
        return self._replace(top=self.bottom, bottom=self.top)

    def mirrored(self, u: Any) -> "Fraction":
        """The same array in terms of `u`, which is minus the present one."""
        return Fraction(u, self.top[::-1], self.bottom[::-1], self.normal)

    def odds(self) -> "Fraction":
        """p / (1 − p)."""
        (n0, n1), (d0, d1) = self.top, self.bottom
        return self._replace(bottom=(_subtract(d0, n0), _subtract(d1, n1)))

    def monomial(self) -> tuple[Coefficient, Any] | None:
        """(c, v) if the array is c E(v)."""
        pattern = [is_number(part, 0) for part in (*self.top, *self.bottom)]
        if pattern == [True, False, False, True]:
            return _divide(self.top[1], self.bottom[0]), self.u
        if pattern == [False, True, True, False]:
            return _divide(self.top[0], self.bottom[1]), -self.u
        return None

    def exponential(self) -> tuple[Coefficient, Any] | None:
        """(c, v) if the array is c exp(v)."""
        return None if self.normal else self.monomial()

    def probit(self) -> Any:
        """η if the array is Φ(η), or else None."""
        found = self.odds().monomial() if self.normal else None
        return math.sqrt(2) * found[1] if found and is_number(found[0], 1) else None

    def equals(self, other: "Fraction") -> bool:
        pairs = zip((*self.top, *self.bottom), (*other.top, *other.bottom), strict=True)
        return self.u is other.u and self.normal == other.normal and all(_same(*p) for p in pairs)

    def map(self, move: Callable[[Any], Any]) -> "Fraction":
        """Move the elements about. Coefficients that were one array still are."""
        moved: dict[int, Any] = {}

        def once(part: Coefficient) -> Coefficient:
            if not isinstance(part, float) and id(part) not in moved:
                moved[id(part)] = move(part)
            return moved.get(id(part), part)

        n0, n1, d0, d1 = map(once, (*self.top, *self.bottom))
        return Fraction(move(self.u), (n0, n1), (d0, d1), self.normal)


def exponential(u: Any, factor: Coefficient = 1.0) -> Fraction:
    return Fraction(u, (0.0, factor), (1.0, 0.0))


def product(left: Fraction, right: Fraction) -> Fraction | None:
    if left.u is right.u and left.normal == right.normal:
        for a, b in ((left, right), (right, left)):
            if is_number(a.bottom[1], 0) and is_number(b.top[1], 0):  # as in E / (1 + E)
                return a._replace(bottom=b.bottom).times(_divide(b.top[0], a.bottom[0]))
    first, second = left.exponential(), right.exponential()
    if first is None or second is None:
        return None
    return exponential(first[1] + second[1], _times(first[0], second[0]))


def power(base: Fraction, exponent: Coefficient) -> Fraction | None:
    if is_number(exponent, 1) or is_number(exponent, -1):
        return base if exponent > 0 else base.inverse()
    if (found := base.exponential()) is None:
        return None
    factor = 1.0 if is_number(found[0], 1) else jnp.power(found[0], exponent)
    return exponential(exponent * found[1], factor)


def is_number(part: Coefficient, number: float) -> bool:
    return isinstance(part, float) and part == number


def _same(a: Coefficient, b: Coefficient) -> bool:
    return a is b or (isinstance(b, float) and is_number(a, b))


def _add(a: Coefficient, b: Coefficient) -> Coefficient:
    return b if is_number(a, 0) else a if is_number(b, 0) else a + b


def _subtract(a: Coefficient, b: Coefficient) -> Coefficient:
    return 0.0 if _same(a, b) else _add(a, _times(-1.0, b))


def _times(a: Coefficient, b: Coefficient) -> Coefficient:
    if is_number(a, 0) or is_number(b, 0):
        return 0.0
    return b if is_number(a, 1) else a if is_number(b, 1) else a * b


def _divide(a: Coefficient, b: Coefficient) -> Coefficient:
    return a if is_number(b, 1) else math.nan if is_number(b, 0) else a / b
