"""JAX forms of the special functions that PyTensor's back end lacks, or cannot differentiate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special, stats
from pytensor.scalar import math as scalar

from marco.runtime._host import on_host

_FRACTION_FROM, _FRACTION_TERMS = 12.0, 12
_STEP = 1e-5  # relative


def supply_missing(jax_funcify: Any) -> None:
    """PyTensor keeps any form that it has, but for `betainc`, whose values stay the same."""

    def convert(own: Callable[..., Any], ours: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return own(*arguments, **options)
        except NotImplementedError:
            return ours

    for name, ours in FORMS.items():
        if kind := getattr(scalar, name, None):
            jax_funcify.register(kind, partial(convert, jax_funcify.dispatch(kind), ours))
    jax_funcify.register(scalar.BetaInc, lambda *_, **options: betainc)


def erfcx(x: Any) -> jax.Array:
    """exp(x²) erfc(x), which far out is a continued fraction."""
    is_far = x > _FRACTION_FROM
    near, far = jnp.where(is_far, 0.0, x), jnp.where(is_far, x, _FRACTION_FROM)
    fraction = far
    for term in range(_FRACTION_TERMS, 0, -1):
        fraction = far + term / 2 / fraction
    return jnp.where(is_far, 1 / (np.sqrt(np.pi) * fraction), jnp.exp(near**2) * special.erfc(near))


def _by_scipy(name: str, slope: Callable[..., Any]) -> Callable[..., jax.Array]:
    def function(*arguments: jax.Array) -> jax.Array:
        like = jax.ShapeDtypeStruct(arguments[0].shape, arguments[0].dtype)
        return on_host(getattr(scipy.special, name), like)(*arguments)

    return _differentiable(function, slope)


def _differentiable(value: Callable[..., Any], slope: Callable[..., Any]) -> Callable[..., Any]:
    """`slope(result, *arguments)` is its derivative by the last argument. Those by the others
    have no closed form, and are central differences."""
    function = jax.custom_jvp(lambda *arguments: value(*arguments))

    @partial(function.defjvp, symbolic_zeros=True)
    def _(arguments: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        def derivative(place: int) -> jax.Array:
            if place == len(arguments) - 1:
                return slope(result, *arguments)
            at, others = arguments[place], (arguments[:place], arguments[place + 1 :])
            step = _STEP * jnp.where(at == 0, 1.0, jnp.abs(at))
            up, down = (function(*others[0], at + s, *others[1]) for s in (step, -step))
            return (up - down) / (2 * step)

        result, zero = function(*arguments), jax.custom_derivatives.SymbolicZero
        moved = [place for place, one in enumerate(tangents) if not isinstance(one, zero)]
        return result, sum((derivative(i) * tangents[i] for i in moved), jnp.zeros_like(result))

    return lambda *given: function(*jnp.broadcast_arrays(*(jnp.asarray(a, float) for a in given)))


betainc = _differentiable(special.betainc, lambda r, a, b, x: stats.beta.pdf(x, a, b))
ive: Any = _by_scipy("ive", lambda r, v, x: (ive(v - 1, x) + ive(v + 1, x)) / 2 - jnp.sign(x) * r)
kve: Any = _by_scipy("kve", lambda r, v, x: r - (kve(v - 1, x) + kve(v + 1, x)) / 2)

FORMS: dict[str, Callable[..., jax.Array]] = {
    "Erfcx": erfcx,
    "Erfcinv": lambda x: -special.ndtri(x / 2) / np.sqrt(2),
    "Iv": lambda v, x: ive(v, x) * jnp.exp(jnp.abs(x)),
    "Ive": ive,
    "Kve": kve,
    "GammaIncInv": _by_scipy("gammaincinv", lambda r, a, p: 1 / stats.gamma.pdf(r, a)),
    "GammaIncCInv": _by_scipy("gammainccinv", lambda r, a, p: -1 / stats.gamma.pdf(r, a)),
    "BetaIncInv": _by_scipy("betaincinv", lambda r, a, b, p: 1 / stats.beta.pdf(r, a, b)),
}
